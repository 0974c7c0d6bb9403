// Chooses between live results and a past range.

import { el } from "./dom.js";

/** @typedef {{from?: number, to?: number} | {last: number}} Range times in ms; last reaches back from the newest closed epoch */

const hour = 3600e3;

/** @type {Record<string, [title: string, range: Range | null]>} */
const presets = {
  live: ["Live", null],
  day: ["Last 24 hours", { last: 24 * hour }],
  week: ["Last 7 days", { last: 7 * 24 * hour }],
  month: ["Last 30 days", { last: 30 * 24 * hour }],
  all: ["Since the start", {}],
};

/**
 * @param {(range: Range | null) => void} onChange null means live
 * @param {() => {from?: number, to?: number}} current the span on show, with which the fields start
 * @returns {{select: HTMLElement, form: HTMLElement, choose: (from: number, to: number) => void}}
 */
export function rangePicker(onChange, current) {
  const [from, to] = ["from", "to"].map((id) => el("input", { id, type: "datetime-local", step: 1, oninput: () => to.setCustomValidity("") }));
  const form = el("form", { class: "toolbar", hidden: true, onsubmit: submit },
    el("label", null, "From (UTC)", from),
    el("label", null, "To (UTC)", to),
    el("button", { class: "button primary" }, "Show"));
  const select = el("select", { id: "range", onchange: change },
    Object.entries(presets).map(([value, [title]]) => el("option", { value }, title)),
    el("option", { value: "custom" }, "Between…"));

  /** @param {{from?: number, to?: number}} span */
  function open(span) {
    form.hidden = false;
    to.setCustomValidity("");
    from.valueAsNumber = Math.floor((span.from ?? NaN) / 1000) * 1000;
    to.valueAsNumber = Math.ceil((span.to ?? NaN) / 1000) * 1000;
  }

  function change() {
    if (select.value === "custom") return open(current());
    form.hidden = true;
    onChange(presets[select.value][1]);
  }

  /** @param {Event} [event] */
  function submit(event) {
    event?.preventDefault();
    if (from.valueAsNumber >= to.valueAsNumber) to.setCustomValidity("Choose an end that is after the start.");
    if (to.reportValidity()) onChange({ from: from.value ? from.valueAsNumber : undefined, to: to.value ? to.valueAsNumber : undefined });
  }

  return {
    select: el("label", null, "Range", select),
    form,
    choose(start, end) {
      select.value = "custom";
      open({ from: start, to: end });
      submit();
    },
  };
}
