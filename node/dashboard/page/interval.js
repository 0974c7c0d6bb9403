// An estimate with its interval: as figures, and as a bar.

import { el } from "./dom.js";
import { number, percent } from "./format.js";

/** @import { Point } from "./figure.js" */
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

/** Whether the interval reaches down to zero. @param {{value: number, error: number}} estimate @returns {boolean} */
export function maybeZero({ value, error }) {
  return value <= error;
}

/** A small error gets more decimals, so that it never reads as none. @param {number} error @param {Unit} unit @returns {number} */
function decimalsFor(error, unit) {
  const [shown, least] = unit === "count" ? [error, 0] : [error * 100, 1];
  return shown > 0 ? Math.min(6, Math.max(least, Math.ceil(Math.log10(0.5 / shown)) + least)) : least;
}

/** @param {number} value @param {Unit} unit @param {number} error sets the precision @returns {string} */
export function valueText(value, unit, error) {
  return (unit === "count" ? number : percent)(value, decimalsFor(error, unit));
}

/** @param {number} error @param {Unit} unit @returns {string} */
export function errorText(error, unit) {
  return `± ${number(unit === "count" ? error : error * 100, decimalsFor(error, unit))}`;
}

const compact = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} value @param {Unit} unit @returns {string} */
export function tickText(value, unit) {
  return (unit === "count" ? compact.format(value) : compact.format(value * 100) + "%").replace("-", "−");
}

/** @param {Interval[]} intervals @returns {number} */
function reach(intervals) {
  return intervals.reduce((most, { value, error, truth }) => Math.max(most, value + error, truth ?? 0), 0);
}

/**
 * A scale from zero with round ticks. It holds every bucket, and "no value"
 * unless that would flatten them, as it does where most devices are idle.
 * @param {Interval[][]} columns the cells of each histogram on the scale
 * @param {number} buckets how many of a column's cells are buckets
 * @returns {Scale}
 */
export function scaleFor(columns, buckets) {
  const [ofBuckets, ofAll] = [reach(columns.flatMap((column) => column.slice(0, buckets))), reach(columns.flat())];
  const highest = (ofBuckets > 0 && ofAll > 3 * ofBuckets ? ofBuckets : ofAll) || 1;
  const power = 10 ** Math.floor(Math.log10(highest / 5));
  const step = power * ([1, 2, 5].find((factor) => factor * power * 5 >= highest) ?? 10);
  const steps = Math.ceil((2 * highest) / step) / 2;
  return { top: steps * step, ticks: Array.from({ length: Math.floor(steps) + 1 }, (_, i) => i * step) };
}

/** @param {string} kind @param {number} from @param {number} to @param {Scale} scale @returns {HTMLElement} clipped to the scale */
function mark(kind, from, to, { top }) {
  const [left, right] = [from, to].map((value) => 100 * Math.min(1, Math.max(0, value / top)));
  const node = el("span", { class: kind });
  node.style.left = `${left}%`;
  if (from !== to) node.style.width = `${right - left}%`;
  return node;
}

/** @param {Interval} estimate @param {Scale} scale @returns {HTMLElement} */
export function bar(estimate, scale) {
  const { value, error, truth } = estimate;
  if (value + error > scale.top * (1 + 1e-9)) return el("div", { class: "plot" }, el("span", { class: "bar beyond" }, "off the scale"));
  return el("div", { class: "plot", "aria-hidden": true },
    scale.ticks.map((tick) => mark("rule", tick, tick, scale)),
    mark(maybeZero(estimate) ? "bar unsure" : "bar", 0, value, scale),
    mark(value < error ? "whisker clipped" : "whisker", value - error, value + error, scale),
    truth != null && truth <= scale.top && mark("truth", truth, truth, scale));
}

/** An interval on a scale that need not start at zero. @param {Point | null} point @param {number} least @param {number} most @returns {HTMLElement} */
export function spread(point, least, most) {
  const scale = { top: most - least || 1, ticks: [] };
  /** @param {string} kind @param {number} from @param {number} to */
  const at = (kind, from, to) => mark(kind, from - least, to - least, scale);
  return el("div", { class: "plot spread", "aria-hidden": true }, point && [
    at("whisker", point.low, point.high), at("dot", point.value, point.value), point.truth != null && at("truth", point.truth, point.truth),
  ]);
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
