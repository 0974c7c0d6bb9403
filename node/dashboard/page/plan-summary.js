// What the planner expects of a query, in figures and words.
import { el } from "./dom.js";
import { tooNoisy, withUnit } from "./figure.js";
import { bytes, epsilon, number, significant } from "./format.js";

/**
 * @typedef {object} Expected
 * @property {string | {kind: string}} mechanism
 * @property {number} s
 * @property {number} [epsilon]
 * @property {number} answers
 * @property {number} bytes
 * @property {number} error
 * @property {{share: number, error: number | null}[]} [groups]
 * @property {number} [epsilon_per_day]
 * @property {import("./schema.js").Summed} [summed] In place of those.
 * @property {string} limited_by
 */

/** @typedef {{of: string, unit: string, factor: number}} Measure What an error is of, and how it is written. */

/** @param {Record<string, string>} values the form's @returns {Measure} */
export function measureOf({ answer, unit = "" }) {
  return answer ? { of: "of the mean", unit: unit.trim(), factor: 1 } : { of: "per bucket", unit: "points", factor: 100 };
}

/** @type {Record<string, string>} */
const reasons = {
  every_device: "which is the most accurate",
  error: "the fewest that meet the error target",
  min_batch: "the fewest that safely clear the minimum batch",
  epsilon_zk: "which is the most accurate under the ceiling on ε_zk",
  answers: "the most under the ceiling on answers",
  bytes: "the most under the ceiling on traffic",
  latency: "the most that the latency allows",
  verification: "the most that the proxies can verify in time",
  epsilon_per_day: "the most that the devices’ daily ε allows",
};

/** @param {string} key @param {string} name @param {string} value @param {string} detail */
const figure = (key, name, value, detail) =>
  el("div", {}, el("dt", {}, name), el("dd", { "data-expected": key }, value), el("dd", { class: "form-hint" }, detail));

/** @param {Expected} expected @returns {HTMLElement[]} */
function cost({ epsilon: perAnswer = NaN, epsilon_per_day: perDay, summed }) {
  if (summed) {
    return [
      figure("epsilon", "ε per answer", epsilon(summed.epsilon), `at δ = ${significant(summed.delta, 3)}, if one of a device’s two proxies is honest`),
      figure("epsilon_per_day", "ε per day", epsilon(summed.epsilon_per_day), "on the same terms, of each device’s cap for summed queries"),
    ];
  }
  const odds = Math.ceil(10 * Math.exp(perAnswer)) / 10; // up, so as never to overstate privacy
  return [
    figure("epsilon", "ε per answer", epsilon(perAnswer), `shifts the odds about a device’s readings by ${number(odds, 1)}× at most`),
    figure("epsilon_per_day", "ε per day", epsilon(perDay), "needed of each device’s daily cap"),
  ];
}

/**
 * @param {Expected} expected
 * @param {number} devices
 * @param {number} confidence
 * @param {Measure} measure
 * @returns {HTMLElement[]}
 */
export function planSummary(expected, devices, confidence, { of, unit, factor }) {
  const written = (/** @type {number} */ error) => withUnit(`±${significant(factor * error, 2)}`, unit);
  const groups = (expected.groups ?? []).map(({ share, error }) =>
    el("p", { class: "form-hint" }, `In a group with ${significant(100 * share, 2)}% of the devices: `, el("strong", null, error == null ? tooNoisy : written(error))));
  const reason = reasons[expected.limited_by];
  return [
    el("dl", { class: "plan-figures" },
      figure("fraction_error", "Error", written(expected.error), `${of} in a full window, at ${significant(100 * confidence, 6)}% confidence`),
      figure("bytes", "Traffic per epoch", bytes(expected.bytes), `${number(expected.answers)} answers, from all clients`),
      cost(expected)),
    ...groups,
    el("p", { class: "form-hint" },
      `${significant(100 * expected.answers / devices, 3)}% of about ${number(devices)} devices answer each epoch${reason ? `, ${reason}` : ""}.`),
  ];
}
