// Which charts a query has, and what each reads from a window.

import { figurePoint, figureText, quantileName, quantilePoint, quantileText } from "./figure.js";
import { errorText, interval, maybeZero, trueTotal, valueText } from "./interval.js";

/** @import { Point } from "./figure.js" */
/** @import { View } from "./histogram.js" */
/** @import { Definition, Result, Unit } from "./schema.js" */

/** @typedef {{label?: string, point: (result: Result) => Point | null, text: (point: Point) => string}} Curve */
/** @typedef {{title: string, curves: Curve[], unit?: Unit}} Chart A bucket's has a unit. */

/** More bands than this in one chart hide each other. */
const mostCurves = 4;

/** @param {string} title @param {Curve[]} curves @returns {Chart[]} */
function split(title, curves) {
  return Array.from({ length: Math.ceil(curves.length / mostCurves) }, (_, i) => ({ title, curves: curves.slice(i * mostCurves, (i + 1) * mostCurves) }));
}

/** @param {Result[]} results @param {Definition} definition @returns {Chart[]} for a query with a range */
export function numberCharts(results, { unit, groups, quantiles = [] }) {
  const inUnit = unit ? `, in ${unit}` : "";
  const text = (/** @type {Point} */ point) => figureText(point, unit);
  const labels = results.find((result) => result.groups)?.groups?.map(({ label }) => label) ?? [];
  return [
    { title: `Mean${inUnit}`, curves: [{ point: (result) => figurePoint(result.mean), text }] },
    ...split(`Mean by ${groups?.by}${inUnit}`, labels.map((label, i) => ({ label, point: (result) => figurePoint(result.groups?.[i]?.mean), text }))),
    ...split(`Quantiles${inUnit}`, quantiles.map((q) => ({
      label: quantileName(q),
      point: (result) => quantilePoint(result.quantiles?.find((quantile) => quantile.q === q)),
      text: (point) => quantileText(point, unit),
    }))),
  ];
}

/** @param {Result[]} results @param {View} view @returns {Chart[]} one for each bucket, then "no value" */
export function bucketCharts(results, { unit, definition }) {
  const noValue = results.find((result) => result.no_value)?.no_value;
  const totals = new Map(results.map((result) => [result, trueTotal(result, definition.invert)]));
  /** @param {Point} point */
  const text = ({ value, high }) => {
    const error = high - value;
    return `${valueText(value, unit, error)} ${errorText(error, unit)}${maybeZero({ value, error }) ? " · may be zero" : ""}`;
  };
  return [...definition.buckets ?? [], ...noValue ? [noValue] : []].map(({ label }, i) => {
    /** @param {Result} result */
    const point = (result) => {
      const bucket = result.buckets[i] ?? result.no_value;
      if (!bucket) return null;
      const { value, error, truth } = interval(bucket, unit, totals.get(result) ?? 0);
      return { value, low: value - error, high: value + error, truth };
    };
    return { title: label, unit, curves: [{ point, text }] };
  });
}
