// Means, totals and quantiles as intervals, and as text.

import { number, significant } from "./format.js";

/** @import { Figure, Quantile } from "./schema.js" */

/** @typedef {{value: number, low: number, high: number, truth: number | null}} Point An estimate and the ends of its interval. */

export const tooNoisy = "too noisy to say";

/** @param {Figure | undefined} figure @returns {Point | null} */
export function figurePoint(figure) {
  if (figure?.value == null || figure.error == null) return null;
  return { value: figure.value, low: figure.value - figure.error, high: figure.value + figure.error, truth: figure.truth ?? null };
}

/** @param {Quantile | undefined} quantile @returns {Point | null} */
export function quantilePoint(quantile) {
  if (quantile?.value == null || quantile.low == null || quantile.high == null) return null;
  return { value: quantile.value, low: quantile.low, high: quantile.high, truth: quantile.truth ?? null };
}

/** Writes a value to the second digit of a point's error. @param {number} value @param {Point} point @returns {string} */
export function rounded(value, { low, high }) {
  const error = (high - low) / 2;
  return error > 0 ? number(value, Math.min(18, Math.max(0, 1 - Math.floor(Math.log10(error))))) : significant(value, 6);
}

/** @param {string} text @param {string | undefined} unit @returns {string} */
export const withUnit = (text, unit) => (unit ? `${text} ${unit}` : text);

/** "± 0.20". @param {Point} point @returns {string} */
export const margin = (point) => `± ${rounded(point.high - point.value, point)}`;

/** "0.25 to 0.75", for an interval that need not be even. @param {Point} point @returns {string} */
export const ends = (point) => `${rounded(point.low, point)} to ${rounded(point.high, point)}`;

/** "0.97 ± 0.20 kWh". @param {Point} point @param {string} [unit] @returns {string} */
export const figureText = (point, unit) => withUnit(`${rounded(point.value, point)} ${margin(point)}`, unit);

/** "0.52 kWh (0.25 to 0.75)". @param {Point} point @param {string} [unit] @returns {string} */
export const quantileText = (point, unit) => `${withUnit(rounded(point.value, point), unit)} (${ends(point)})`;

const ordinals = new Intl.PluralRules("en", { type: "ordinal" });
/** @type {Record<string, string>} */
const suffixes = { one: "st", two: "nd", few: "rd" };

/** 0.95 is "95th percentile". @param {number} q @returns {string} */
export function quantileName(q) {
  const rank = Number((100 * q).toPrecision(10));
  const suffix = (Number.isInteger(rank) && suffixes[ordinals.select(rank)]) || "th";
  return q === 0.5 ? "Median" : `${significant(rank, 10)}${suffix} percentile`;
}
