// The form's fields, and how they become the keys of a query file.
import { el } from "./dom.js";
import { bucketEditor } from "./form-buckets.js";
import { field } from "./form-field.js";

/** @typedef {import("./form-field.js").FieldSpec} FieldSpec */
/** @typedef {import("./form-buckets.js").Bucket} Bucket */
/** @typedef {string | number | boolean | (string | number)[]} Value */
/** @typedef {Record<string, Value | Bucket[] | Record<string, Value>>} Definition */
/** @typedef {{values: Record<string, string>, buckets: Bucket[]}} Draft What was typed, by key. */

/** @type {Draft} */
export const example = {
  values: { name: "household-use", sql: "SELECT sum(kwh) FROM readings", every: "30m", window: "4h", range: "0, 8", unit: "kWh", "budget.epsilon": "2" },
  buckets: [{ match: "[0, 0.25]", label: "low" }, { match: "(0.25, 0.5]", label: "medium" }, { match: "(0.5, 1]", label: "high" }, { match: "(1, inf)", label: "very high" }],
};

/** @type {Record<"question" | "answer" | "groups" | "budget" | "rare", FieldSpec[]>} */
const specs = {
  question: [
    { key: "name", label: "Name", wide: true },
    { key: "sql", label: "SQL", kind: "code", wide: true, hint: "Each device runs this on its own rows of one epoch. The first column is the value." },
    { key: "every", label: "Every", hint: "An epoch: 30m, 1d." },
    { key: "window", label: "Window", unset: "one epoch", hint: "The span of one result." },
    { key: "slide", label: "Slide", unset: "one epoch", hint: "The time between results." },
  ],
  answer: [
    { key: "answer", label: "Kind", wide: true, choices: { "": "A histogram: the share in each bucket", range: "A number: mean, total and quantiles" } },
    { key: "range", answer: "range", label: "Range", kind: "numbers", hint: "Lowest, highest. Values are clipped to it; a narrow one gives less error." },
    { key: "unit", answer: "range", label: "Unit", unset: "none" },
    { key: "quantiles", answer: "range", label: "Quantiles", kind: "numbers", unset: "none", hint: "0.5, 0.95. They widen the mean’s error." },
  ],
  groups: [
    { key: "groups.by", label: "Group by", unset: "no groups", wide: true, hint: "A column of the SQL’s result, or a label. It stays as private as the value." },
    { key: "groups.values", label: "Groups", kind: "lines", wide: true, hint: "One a line. All remaining devices form the group “other”." },
  ],
  budget: [
    {
      key: "mode", label: "Mode", wide: true, choices: { "": "Local: each device adds noise", summed: "Summed: two proxies add noise" },
      hint: "Local holds whoever colludes. Summed needs far less ε, but one of a device’s two proxies must be honest, and its owner must consent.",
    },
    { key: "budget.epsilon", mode: "local", label: "Ceiling on ε", kind: "number", unset: "2", hint: "Per answer." },
    { key: "budget.epsilon_per_day", mode: "summed", label: "ε per day", kind: "number", unset: "4", hint: "For all of a day’s answers." },
    { key: "budget.error", label: "Error target", kind: "number", unset: "none", hint: "0.03 is ±3 points of a bucket, or ±0.03 of a mean in its unit." },
    { key: "budget.confidence", label: "Confidence", kind: "number", unset: "0.95", hint: "Of the error bars." },
  ],
  rare: [
    { key: "budget.answers", label: "Ceiling on answers", kind: "number", unset: "none", hint: "Per epoch." },
    { key: "budget.bytes", label: "Ceiling on traffic", unset: "none", hint: "Per epoch: 1MB, 512KiB." },
    { key: "budget.epsilon_zk", mode: "local", label: "Ceiling on ε_zk", kind: "number", unset: "none", hint: "The zero-knowledge bound." },
    { key: "budget.latency", label: "Latency", unset: "none", hint: "From epoch end to result." },
    { key: "duration", label: "Duration", unset: "until stopped", hint: "How long the query runs." },
    { key: "lookback", label: "Lookback", unset: "0s", hint: "Earlier rows the SQL may see." },
    { key: "max_buckets", answer: "buckets", mode: "local", label: "Buckets per answer", kind: "number", unset: "1", hint: "How many rows count." },
    { key: "grid", answer: "range", label: "Grid", kind: "number", unset: "planned", hint: "Points over the range." },
    { key: "population", label: "Population", kind: "number", unset: "unknown", hint: "The number of devices." },
    { key: "strata.by", answer: "buckets", mode: "local", label: "Strata by", unset: "none", hint: "A public device label." },
    { key: "strata.values", answer: "buckets", mode: "local", label: "Strata values", kind: "lines", wide: true, hint: "One a line. All remaining devices form the stratum “other”." },
    { key: "invert", answer: "buckets", label: "Count the devices that are not in each bucket", kind: "flag", wide: true },
  ],
};

/** A field of the other mode or kind of answer is hidden, and keeps its text. @param {FieldSpec} spec @param {Draft} draft */
const applies = ({ mode, answer }, { values }) => (!mode || mode === (values.mode || "local")) && (!answer || answer === (values.answer || "buckets"));

/**
 * Text that is not a number is passed on as it is, for the server to name the mistake.
 * @param {FieldSpec["kind"]} kind
 * @param {string} text
 * @returns {Value}
 */
function parse(kind, text) {
  if (kind === "flag") return true;
  if (kind === "numbers") return text.split(/[\s,[\]]+/).filter(Boolean).map((word) => (Number.isFinite(Number(word)) ? Number(word) : word));
  if (kind === "lines") return text.split("\n").map((line) => line.trim()).filter(Boolean);
  return kind === "number" && Number.isFinite(Number(text)) ? Number(text) : text;
}

/**
 * @param {Draft} draft
 * @returns {Definition}
 */
export function definitionOf(draft) {
  /** @type {Definition} */
  const definition = draft.values.answer ? { range: [] } : { buckets: draft.buckets };
  for (const { key, kind } of Object.values(specs).flat().filter((spec) => applies(spec, draft))) {
    const text = draft.values[key]?.trim();
    if (!text || key === "answer") continue;
    const [outer, inner] = key.split(".");
    definition[outer] = inner ? Object.assign(definition[outer] ?? {}, { [inner]: parse(kind, text) }) : parse(kind, text);
  }
  return definition;
}

/**
 * @param {Draft} draft
 * @param {() => void} changed Called after each edit.
 * @returns {{node: HTMLElement, fields: () => import("./form-field.js").Field[], read: () => Draft}}
 */
export function definitionEditor(draft, changed) {
  /** @type {import("./form-field.js").Field[]} */
  const fields = [];
  /** @param {FieldSpec[]} group */
  const grid = (group) => {
    const made = group.map((spec) => field(spec, draft.values[spec.key] ?? ""));
    fields.push(...made);
    return el("div", { class: "form-grid" }, ...made.flatMap((f) => [f.node, f.error]));
  };
  /** @param {string} title @param {...HTMLElement} content */
  const section = (title, ...content) => el("fieldset", { class: "card" }, el("legend", {}, title), ...content);

  const buckets = bucketEditor(draft.buckets, changed);
  const rare = el("details", { class: "card" }, el("summary", {}, "More settings"), grid(specs.rare));
  rare.open = specs.rare.some(({ key }) => draft.values[key]);
  const node = el("div", { class: "form-sections" },
    section("Question", grid(specs.question)), section("Answer", grid(specs.answer), buckets.node),
    section("Groups", grid(specs.groups)), section("Budget", grid(specs.budget)), rare);

  /** @param {import("./form-field.js").Field["inputs"][0]} input */
  const text = (input) => (input.type === "checkbox" && !input.matches(":checked") ? "" : input.value);
  const read = () => ({ values: Object.fromEntries(fields.map((f) => [f.key, text(f.inputs[0])])), buckets: buckets.read() });
  const showMode = () => {
    const typed = read();
    const hidden = Object.values(specs).flat().filter((spec) => !applies(spec, typed)).map(({ key }) => key);
    for (const f of fields) f.node.hidden = hidden.includes(f.key);
    buckets.node.hidden = Boolean(typed.values.answer);
  };
  showMode();
  node.addEventListener("input", showMode);
  node.addEventListener("input", changed);
  return { node, fields: () => [...buckets.fields(), ...fields], read };
}
