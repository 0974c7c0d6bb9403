// The page on which a query is written, planned as it is typed, and submitted.
import { onOverview, post } from "./api.js";
import { el } from "./dom.js";
import { definitionEditor, definitionOf, example } from "./form-definition.js";
import { field, showErrors } from "./form-field.js";
import { planCurve } from "./plan-curve.js";
import { measureOf, planSummary } from "./plan-summary.js";

/**
 * @typedef {object} Plan
 * @property {{key: string, message: string}[]} errors
 * @property {string[]} warnings
 * @property {string} file
 * @property {number} devices
 * @property {import("./plan-summary.js").Expected | null} expected
 * @property {import("./plan-curve.js").Row[]} modes
 */

const typingPause = 250; // ms

// The draft outlives a visit to another page.
let draft = example;

/**
 * @param {HTMLElement} root
 * @returns {() => void}
 */
export function mount(root) {
  let timer = 0;
  let edition = 0; // a reply to an earlier one is dropped
  let mounted = true;
  let submitting = false;

  const editor = definitionEditor(draft, edited);
  const size = field({ key: "devices", label: "Estimate for this many devices", kind: "number", unset: "this fleet" }, "");
  size.node.addEventListener("input", edited);
  const curve = planCurve();
  const summary = el("div", { role: "status" }, el("p", { class: "muted" }, "Asking the planner…"));
  const failure = el("p", { class: "form-error", role: "alert" });
  const submit = el("button", { type: "submit", id: "submit", class: "button primary" }, "Submit");
  const save = el("button", { type: "button", id: "save", class: "button" }, "Save as a query file");
  const panel = el("section", { class: "card plan", "aria-labelledby": "plan-title" },
    el("h2", { id: "plan-title" }, "What to expect"), summary, curve.node, size.node, size.error, failure, el("div", { class: "form-actions" }, submit, save));
  const form = el("form", { class: "query-form" }, editor.node, panel);
  root.append(el("h1", {}, "New query"), form);

  function edited() {
    draft = editor.read();
    failure.textContent = "";
    replan(typingPause);
  }

  /** @param {number} delay In ms. */
  function replan(delay) {
    edition++;
    panel.setAttribute("aria-busy", "true");
    clearTimeout(timer);
    timer = setTimeout(plan, delay);
  }

  /** @returns {Promise<Plan | null>} Null if the planner cannot be reached, or the draft has changed since. */
  async function plan() {
    clearTimeout(timer);
    const asked = ++edition;
    const typed = size.inputs[0].value.replaceAll(",", "").trim();
    const devices = /^[1-9]\d{0,11}$/.test(typed) ? Number(typed) : undefined;
    showErrors([size], typed && !devices ? [{ key: size.key, message: "enter a whole number above 0, such as 10000" }] : []);
    /** @type {Plan | Error} */
    const reply = await post("/plan", { definition: definitionOf(draft), devices }).catch((error) => error);
    if (asked !== edition) return null;
    panel.setAttribute("aria-busy", "false");
    if (reply instanceof Error) {
      summary.replaceChildren(el("p", { class: "notice bad" }, `No estimate: ${reply.message}`));
      curve.show([], null, 0, measureOf(draft.values));
      return null;
    }
    const unplaced = showErrors(editor.fields(), reply.errors ?? []);
    const measure = measureOf(draft.values);
    const figures = reply.expected && reply.devices ? planSummary(reply.expected, reply.devices, Number(draft.values["budget.confidence"]) || 0.95, measure) : [];
    if (!reply.expected && reply.errors?.length > unplaced.length) figures.push(el("p", { class: "muted" }, "Correct the marked fields to see an estimate."));
    summary.replaceChildren(...figures,
      ...unplaced.map((text) => el("p", { class: "form-error" }, text)),
      ...(reply.warnings ?? []).map((text) => el("p", { class: "notice warn" }, el("strong", {}, "Warning: "), text)));
    const { expected } = reply;
    const point = expected && { perDay: expected.summed?.epsilon_per_day ?? expected.epsilon_per_day ?? NaN, error: expected.error };
    curve.show(reply.modes ?? [], point, Math.max(0, Number(draft.values["budget.error"]) || 0), measure);
    return reply;
  }

  /** @param {string} outcome */
  function refuse(outcome) {
    failure.textContent = outcome;
    const input = editor.fields().find((f) => f.error.textContent)?.inputs[0];
    input?.closest("details")?.setAttribute("open", "");
    input?.focus();
  }

  async function send() {
    const definition = definitionOf(draft);
    if ((await plan())?.errors?.length) return refuse("Not submitted: the query has mistakes.");
    try {
      const { query } = await post("/queries", { definition });
      if (mounted) location.hash = `#/query/${query}`;
    } catch (thrown) {
      const error = /** @type {Error} */ (thrown);
      showErrors(editor.fields(), [error]);
      refuse(`Could not submit: ${error.message}`);
    }
  }

  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (submitting) return;
    submitting = true;
    failure.textContent = "";
    submit.textContent = "Submitting…";
    await send();
    submitting = false;
    submit.textContent = "Submit";
  });

  // A query spends the devices' privacy budget, so a stray Enter in a field only plans it.
  form.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || !(event.target instanceof HTMLInputElement)) return;
    event.preventDefault();
    replan(0);
  });

  save.addEventListener("click", async () => {
    const reply = await plan();
    if (!reply?.file) return refuse(reply ? "Not saved: the query has mistakes." : "Not saved: the query could not be checked.");
    const href = URL.createObjectURL(new Blob([reply.file], { type: "application/toml" }));
    el("a", { href, download: `${draft.values.name.trim()}.toml` }).click();
    URL.revokeObjectURL(href);
  });

  // A plan depends on the fleet's size and on what its running queries spend.
  let basis = "";
  const unsubscribe = onOverview((overview) => {
    const next = JSON.stringify([overview?.connected, overview?.fleet?.devices, overview?.fleet?.epsilon_per_day?.toPrecision(2), overview?.fleet?.summed]);
    if (next !== basis && !submitting) replan(0);
    basis = next;
  });
  replan(0);

  return () => {
    mounted = false;
    edition++;
    clearTimeout(timer);
    unsubscribe();
    curve.destroy();
  };
}
