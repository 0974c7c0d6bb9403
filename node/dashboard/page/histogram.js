// One window as a table whose rows hold the bars, for all devices and by stratum or group.

import { groupMeans, headline } from "./answer.js";
import { el } from "./dom.js";
import { tooNoisy } from "./figure.js";
import { number, percent, plural } from "./format.js";
import { axis, bar, cells, errorText, interval, key, maybeZero, scaleFor, trueTotal, valueText } from "./interval.js";

/** @import { Bucket, Definition, Result, Unit } from "./schema.js" */
/** @import { Interval } from "./interval.js" */
/** @import { Child } from "./dom.js" */

/**
 * @typedef {object} View How to show a window.
 * @property {Unit} unit
 * @property {Definition} definition
 */

/** @type {Unit[]} */
const units = ["fraction", "count"];

/** A window’s figures, under what may be wrong with them. @param {Result} result @param {View} view @returns {HTMLElement} */
export function windowFigures(result, view) {
  const facts = [
    plural(result.answers, "answer"),
    result.epochs > 0 && plural(result.epochs, "epoch"),
    result.plan.s > 0 && `${view.definition.strata ? "up to " : ""}${percent(result.plan.s, result.plan.s < 0.1 ? 2 : 0)} sampled`,
    result.rejected > 0 && `${number(result.rejected)} rejected`,
    result.incomplete > 0 && `${number(result.incomplete)} incomplete`,
  ];
  return el("section", { "data-window-end": result.end, "data-status": result.status, "aria-label": "Figures" },
    el("p", { class: "muted" }, facts.filter(Boolean).join(" · ")),
    el("p", { class: "notice warn" }, result.status === "degraded" && degradation(result)),
    el("p", { class: "notice warn", "data-note": "" }, result.note && `Note: ${result.note}`),
    result.status === "too_few"
      ? el("p", { class: "empty gap" }, el("strong", null, "Too few answers. "),
        "No epoch here reached the fleet’s minimum batch, so no figures are published. That does not mean zero.")
      : view.definition.range ? headline(result, view.definition) : figures(result, view));
}

/** @param {Result} result @returns {string} */
function degradation({ epochs_omitted: omitted, answers_dropped: dropped }) {
  const causes = [
    omitted && `the figures leave out ${plural(omitted, "epoch")}, so counts cover less than the whole span`,
    dropped && `the figures leave out ${plural(dropped, "answer")} from strata under the minimum batch`,
  ].filter(Boolean);
  return `Degraded: ${causes.join("; ") || "answers may be missing, as when a proxy never sealed an epoch or devices reached their daily cap"}.`;
}

/** @param {Result} result @param {View} view @returns {HTMLElement[]} */
function figures(result, { unit, definition }) {
  const buckets = cells(result);
  const deviceEpochs = trueTotal(result, definition.invert);
  const intervals = buckets.map((bucket) => interval(bucket, unit, deviceEpochs));
  const scale = scaleFor([intervals], result.buckets.length);
  const hasTruth = buckets.some(({ truth }) => truth != null);
  // At phone width only the chosen unit's columns show.
  const column = (/** @type {Unit} */ of) => (of === unit ? "num" : "num other-unit");

  /** @param {Bucket} bucket @param {Unit} of @returns {Child[]} */
  const unitCells = (bucket, of) => {
    const { value, error, truth } = interval(bucket, of, deviceEpochs);
    return [
      el("td", { class: `${column(of)} estimate`, "data-field": of }, valueText(value, of, error)),
      el("td", { class: `${column(of)} margin`, "data-field": `${of}_error` }, errorText(error, of)),
      hasTruth && el("td", { class: `${column(of)} true`, "data-field": of === "count" ? "truth" : "true_fraction" }, truth == null ? "–" : valueText(truth, of, of === "count" ? 0 : error)),
    ];
  };
  const rows = buckets.map((bucket, i) => el("tr", { "data-bucket": bucket.label, class: bucket === result.no_value ? "no-value" : null },
    el("th", { scope: "row" }, el("span", { class: "label" }, bucket.label)),
    el("td", { class: "chart" }, bar(intervals[i], scale), maybeZero(intervals[i]) && el("small", { class: "zero" }, "may be zero")),
    units.flatMap((of) => unitCells(bucket, of))));
  const head = el("tr", null,
    el("th", { scope: "col" }, definition.invert ? "Not in bucket" : "Bucket"),
    el("th", { scope: "col", class: "chart" }, el("span", { class: "visually-hidden" }, "Chart"), axis(scale, unit)),
    units.flatMap((of) => [
      el("th", { scope: "col", class: `${column(of)} estimate` }, of === "count" ? "Count" : "Fraction"),
      el("th", { scope: "col", class: `${column(of)} margin` }, "Error"),
      hasTruth && el("th", { scope: "col", class: column(of) }, "Truth"),
    ]));

  return [
    el("div", { class: "table-scroll" }, el("table", { class: "histogram" }, el("thead", null, head), el("tbody", null, rows))),
    el("ul", { class: "legend" },
      key("bar", "Estimate"),
      key("whisker", `${Number((result.confidence * 100).toFixed(4))}% interval`),
      key("bar unsure", "May be zero: the interval reaches it"),
      intervals.some(({ truth }) => truth != null) && key("truth", "Truth, known only to a testnet")),
    el("p", { class: "footnote" },
      hasTruth && !deviceEpochs && "The truth is known as counts only. ",
      "A count is of device-epochs: one device in one epoch. Noise can make an estimate negative.",
      result.no_value && " “No value” is a device whose SQL gave nothing that fits a bucket."),
  ];
}

/** @typedef {{label: string, detail: string, rows: {label: string, estimate: Interval | null}[]}} Part A stratum or a group. */

/** The strata or groups side by side. @param {Result} result @param {View} view @returns {Child[]} */
export function breakdown(result, view) {
  const { definition, unit } = view;
  const title = el("h2", null, `By ${(definition.strata ?? definition.groups)?.by}`);
  if (definition.range) return [title, ...groupMeans(result.groups ?? [], definition)];
  if (definition.groups) {
    const parts = (result.groups ?? []).map((group) => ({
      label: group.label,
      detail: `${number(group.count)} ± ${number(group.count_error)} device-epochs`,
      rows: (group.buckets ?? []).map((bucket) => ({
        label: bucket.label,
        estimate: unit === "fraction" && bucket.fraction == null ? null : interval(/** @type {Bucket} */ (bucket), unit, group.truth ?? 0),
      })),
    }));
    return [title, sideBySide(parts, result, view), el("p", { class: "footnote" }, "A fraction is of its group’s device-epochs that had a value.")];
  }
  if (!result.strata) {
    return [title, el("p", { class: "empty gap" }, "No figures by stratum here: in some epoch, a stratum had fewer answers than the minimum batch.")];
  }
  const parts = result.strata.map((stratum) => {
    const total = trueTotal(stratum, definition.invert);
    return {
      label: stratum.label,
      detail: `${plural(stratum.answers, "answer")} · ${percent(stratum.s, stratum.s < 0.1 ? 2 : 0)} sampled`,
      rows: cells(stratum).map((bucket) => ({ label: bucket.label, estimate: interval(bucket, unit, total) })),
    };
  });
  return [title, sideBySide(parts, result, view)];
}

/** @param {Part[]} parts @param {Result} result @param {View} view @returns {HTMLElement} all on one scale */
function sideBySide(parts, result, { unit, definition }) {
  const scale = scaleFor(parts.map(({ rows }) => rows.flatMap(({ estimate }) => estimate ?? [])), result.buckets.length);
  /** @param {Interval} estimate */
  const text = (estimate) =>
    [el("strong", null, valueText(estimate.value, unit, estimate.error)), " ", errorText(estimate.error, unit), maybeZero(estimate) && " · may be zero"];
  return el("div", { class: "parts" }, parts.map(({ label, detail, rows }) => el("section", { "data-group": label },
    el("h3", null, label),
    el("p", { class: "muted" }, detail),
    rows.length > 0 && axis(scale, unit),
    rows.flatMap(({ label: bucket, estimate }) => [
      el("p", null, el("span", null, definition.invert && "Not ", bucket), el("span", null, estimate ? text(estimate) : tooNoisy)),
      estimate ? bar(estimate, scale) : el("div", { class: "plot" }),
    ]))));
}
