// Labelled inputs, each with a place for its error.
import { el } from "./dom.js";

/**
 * @typedef {object} Field
 * @property {string} key The key of the query file that errors name, such as "budget.error".
 * @property {HTMLElement} node
 * @property {(HTMLInputElement | HTMLTextAreaElement | HTMLSelectElement)[]} inputs
 * @property {HTMLElement} error Placed by the caller, as it can need more width than the field.
 */

/**
 * @typedef {object} FieldSpec
 * @property {string} key
 * @property {string} label
 * @property {"number" | "numbers" | "code" | "lines" | "flag"} [kind] One line of text by default.
 * @property {string} [hint]
 * @property {string} [unset] What holds while the field is empty.
 * @property {boolean} [wide]
 * @property {Record<string, string>} [choices] Titles by value, for a field that is chosen from a list.
 * @property {"local" | "summed"} [mode] The only mode that takes it.
 * @property {"buckets" | "range"} [answer] The only kind of answer that takes it.
 */

/**
 * @param {FieldSpec} spec
 * @param {string} value A flag is set by any text.
 * @returns {Field}
 */
export function field({ key, label, kind, choices, hint = "", unset = "", wide = false }, value) {
  const id = `field-${key.replace(".", "-")}`;
  const input = choices ? el("select", {}, Object.entries(choices).map(([choice, title]) => el("option", { value: choice }, title)))
    : kind === "code" || kind === "lines" ? el("textarea", { rows: 3 }) : el("input", { type: kind === "flag" ? "checkbox" : "text" });
  Object.assign(input, { id, name: key, placeholder: unset, spellcheck: false, autocomplete: "off", autocapitalize: "off" });
  if (input instanceof HTMLInputElement && kind === "flag") input.checked = value !== "";
  else input.value = value;
  if (kind === "number") input.inputMode = "decimal";
  input.classList.toggle("form-code", kind === "code");
  input.setAttribute("aria-describedby", `${id}-error ${id}-hint`);

  const error = errorText(`${id}-error`);
  const caption = el("label", { for: id }, label);
  const node = el("div", { class: "form-field" }, ...(kind === "flag" ? [input, caption] : [caption, input]),
    el("p", { id: `${id}-hint`, class: "form-hint" }, hint));
  node.classList.toggle("form-wide", wide);
  node.classList.toggle("form-flag", kind === "flag");
  return { key, node, inputs: [input], error };
}

/** @param {string} id @returns {HTMLElement} */
export const errorText = (id) => el("p", { id, class: "form-error" });

/** The server words its messages for a query file. @param {string} message */
const inForm = (message) => message.replace(/^cannot plan query "[^"]*": /, "").replace(/add a line such as \w+ = /, "try ");

/**
 * Puts each error beside its field, and clears the other fields.
 * @param {Field[]} fields
 * @param {{key?: string, message: string}[]} errors
 * @returns {string[]} The messages that belong to no field.
 */
export function showErrors(fields, errors) {
  /** @param {string} key An error in "strata.values[1]" falls back to "strata.values". */
  const owner = (key) => fields.find((f) => f.key === key) ?? fields.find((f) => key.startsWith(`${f.key}[`) || key.startsWith(`${f.key}.`));
  for (const f of fields) {
    const text = errors.filter((e) => owner(e.key ?? "") === f).map((e) => inForm(e.message)).join("\n");
    if (text && text !== f.error.textContent) f.node.closest("details")?.setAttribute("open", "");
    f.error.textContent = text;
    for (const input of f.inputs) input.setAttribute("aria-invalid", String(text !== ""));
  }
  return errors.filter((e) => !owner(e.key ?? "")).map((e) => e.message);
}
