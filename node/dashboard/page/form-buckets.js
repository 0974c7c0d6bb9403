// The rows in which a query's buckets are edited.
import { el } from "./dom.js";
import { errorText } from "./form-field.js";

/** @typedef {{label?: string, match: string}} Bucket */

/**
 * @param {Bucket[]} initial
 * @param {() => void} changed Called when a row is added or removed.
 * @returns {{node: HTMLElement, fields: () => import("./form-field.js").Field[], read: () => Bucket[]}}
 */
export function bucketEditor(initial, changed) {
  const list = el("ol", { class: "form-buckets" });
  const error = errorText("buckets-error");
  const add = el("button", { type: "button", id: "add-bucket", class: "button" }, "Add a bucket");
  add.setAttribute("aria-describedby", error.id);
  const node = el("div", {},
    el("p", { class: "form-hint", id: "buckets-hint" }, "A match is a range such as ", el("code", {}, "[0, 0.5)"), ", exact text such as ",
      el("code", {}, "=idle"), " or a pattern such as ", el("code", {}, "/^err/"), ". The first that fits wins."),
    el("div", { class: "form-bucket form-bucket-head", "aria-hidden": "true" }, el("span", {}, "Match"), el("span", {}, "Label (optional)")),
    list, error, add);
  const rows = initial.map(makeRow);

  /** @param {Bucket} bucket */
  function makeRow(bucket) {
    const [match, label] = /** @type {const} */ (["match", "label"]).map((name) =>
      Object.assign(el("input", { type: "text" }), { name, value: bucket[name] ?? "", spellcheck: false, autocomplete: "off", autocapitalize: "off" }));
    match.classList.add("form-code");
    const remove = el("button", { type: "button", class: "button" }, "×");
    const problem = errorText("");
    const row = { match, label, remove, error: problem, node: el("li", { class: "form-bucket" }, match, label, remove, problem) };
    remove.addEventListener("click", () => {
      const at = rows.indexOf(row);
      rows.splice(at, 1);
      row.node.remove();
      number();
      (rows[at]?.remove ?? add).focus();
      changed();
    });
    list.append(row.node);
    return row;
  }

  function number() {
    rows.forEach((row, i) => {
      row.error.id = `bucket-${i}-error`;
      row.match.setAttribute("aria-label", `Match of bucket ${i + 1}`);
      row.match.setAttribute("aria-describedby", `${row.error.id} buckets-hint`);
      row.label.setAttribute("aria-label", `Label of bucket ${i + 1}`);
      row.label.setAttribute("aria-describedby", row.error.id);
      row.remove.setAttribute("aria-label", `Remove bucket ${i + 1}`);
    });
  }

  add.addEventListener("click", () => {
    const row = makeRow({ match: "" });
    rows.push(row);
    number();
    row.match.focus();
    changed();
  });
  number();

  // Blank rows are no buckets, so an error's index counts the others only.
  const filled = () => rows.filter((row) => row.match.value !== "" || row.label.value !== "");
  return {
    node,
    read: () => filled().map(({ match, label }) => (label.value ? { label: label.value, match: match.value } : { match: match.value })),
    fields() {
      const counted = filled();
      const each = rows.map((row) => ({ key: `buckets[${counted.indexOf(row)}]`, node: row.node, inputs: [row.match, row.label], error: row.error }));
      return [...each, { key: "buckets", node, inputs: [], error }];
    },
  };
}
