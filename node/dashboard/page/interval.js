// An estimate with its interval: as figures, and as a bar.

import { el } from "./dom.js";
import { number, percent } from "./format.js";

/** @import { Bucket, Histogram, Unit } from "./schema.js" */

/** @typedef {{value: number, error: number, truth: number | null}} Interval */
/** @typedef {{top: number, ticks: number[]}} Scale */

/** @param {Histogram} histogram @returns {Bucket[]} its buckets, then "no value" if it has one */
export function cells({ buckets, no_value }) {
  return no_value ? [...buckets, no_value] : buckets;
}

/**
 * The true number of device-epochs, which turns a true count into a fraction.
 * Truths add up to it only if each device falls in exactly one cell.
 * @param {Histogram} histogram
 * @param {boolean | undefined} inverted each device then counts in all cells but one
 * @returns {number} 0 if unknown
 */
export function trueTotal(histogram, inverted) {
  if (histogram.no_value?.truth == null) return 0;
  const sum = cells(histogram).reduce((total, { truth }) => total + (truth ?? 0), 0);
  return inverted ? sum / histogram.buckets.length : sum;
}

/** @param {Bucket} bucket @param {Unit} unit @param {number} total see trueTotal @returns {Interval} */
export function interval(bucket, unit, total) {
  if (unit === "count") return { value: bucket.count, error: bucket.count_error, truth: bucket.truth ?? null };
  return { value: bucket.fraction, error: bucket.fraction_error, truth: bucket.truth != null && total ? bucket.truth / total : null };
}

/** Whether the interval reaches down to zero. @param {Interval} estimate @returns {boolean} */
export function maybeZero({ value, error }) {
  return value <= error;
}

/** @param {number} value @param {Unit} unit @returns {string} */
export function valueText(value, unit) {
  return unit === "count" ? number(value) : percent(value);
}

/** A small error gets more decimals, so that it never reads as none. @param {number} error @param {Unit} unit @returns {string} */
export function errorText(error, unit) {
  const [shown, decimals] = unit === "count" ? [error, 0] : [error * 100, 1];
  const needed = shown > 0 ? Math.ceil(-Math.log10(2 * shown)) : 0;
  return `± ${number(shown, Math.min(6, Math.max(decimals, needed)))}`;
}

const compact = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} value @param {Unit} unit @returns {string} */
export function tickText(value, unit) {
  return (unit === "count" ? compact.format(value) : compact.format(value * 100) + "%").replace("-", "−");
}

/** A scale from zero that holds every interval, with round ticks. @param {Interval[]} intervals @returns {Scale} */
export function scaleFor(intervals) {
  const highest = intervals.reduce((most, { value, error, truth }) => Math.max(most, value + error, truth ?? 0), 0) || 1;
  const power = 10 ** Math.floor(Math.log10(highest / 5));
  const step = power * ([1, 2, 5].find((factor) => factor * power * 5 >= highest) ?? 10);
  const steps = Math.ceil(highest / step);
  return { top: steps * step, ticks: Array.from({ length: steps + 1 }, (_, i) => i * step) };
}

/** @param {string} kind @param {number} from @param {number} to @param {Scale} scale @returns {HTMLElement} clipped at zero */
function mark(kind, from, to, { top }) {
  const [left, right] = [from, to].map((value) => (100 * Math.max(0, value)) / top);
  const node = el("span", { class: kind });
  node.style.left = `${left}%`;
  if (from !== to) node.style.width = `${right - left}%`;
  return node;
}

/** @param {Interval} estimate @param {Scale} scale @returns {HTMLElement} */
export function bar(estimate, scale) {
  const { value, error, truth } = estimate;
  return el("div", { class: "plot", "aria-hidden": true },
    scale.ticks.map((tick) => mark("rule", tick, tick, scale)),
    mark(maybeZero(estimate) ? "bar unsure" : "bar", 0, value, scale),
    mark(value < error ? "whisker clipped" : "whisker", value - error, value + error, scale),
    truth != null && mark("truth", truth, truth, scale));
}

/** @param {Scale} scale @param {Unit} unit @returns {HTMLElement} */
export function axis(scale, unit) {
  return el("div", { class: "axis", "aria-hidden": true }, scale.ticks.map((tick) => {
    const label = mark("tick", tick, tick, scale);
    label.append(tickText(tick, unit));
    return label;
  }));
}

/** One entry of a legend. @param {string} kind @param {string} meaning @returns {HTMLElement} */
export function key(kind, meaning) {
  return el("li", null, el("span", { class: "swatch" }, el("span", { class: kind })), meaning);
}
