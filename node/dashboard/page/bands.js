// What the timeline and the profile share: curves with bands for uPlot, and the figures beside them.

import uPlot from "./vendor/uplot/uPlot.esm.js";
import { el } from "./dom.js";
import { tooNoisy } from "./figure.js";
import { significant } from "./format.js";
import { tickText } from "./interval.js";

/** @import { Chart } from "./curves.js" */
/** @import { Palette } from "./marks.js" */
/** @import { Result } from "./schema.js" */

/** The series of each curve, in uPlot's order. */
export const parts = /** @type {const} */ (["high", "low", "value", "truth"]);

/** A missing figure is null, which uPlot leaves as a gap. @param {Chart} chart @param {(Result | undefined)[]} results @returns {(number | null)[][]} */
export function bandData({ curves }, results) {
  return curves.flatMap((curve) => {
    const points = results.map((result) => result && curve.point(result));
    return parts.map((part) => points.map((point) => point?.[part] ?? null));
  });
}

/** A number's axis starts at zero unless that would flatten its curve. @param {Chart} chart @param {number | null} min @param {number | null} max @returns {[number, number]} */
function yRange({ unit }, min, max) {
  if (min == null || max == null) return [0, 1];
  if (unit) return [Math.min(0, min), max > 0 ? max * 1.08 : 1];
  const room = (max - min) / 12 || Math.abs(max) / 12 || 1;
  return [min >= 0 && min < max / 2 ? 0 : min - room, max + room];
}

/**
 * @param {() => Chart} chart its number of curves must not change
 * @param {() => Palette} colours
 * @param {uPlot.Scale} x @param {uPlot.Axis} xAxis
 * @returns {Omit<uPlot.Options, "width" | "height">}
 */
export function bandOptions(chart, colours, x, xAxis) {
  const { curves } = chart();
  const axis = { stroke: () => colours().muted, font: "11px system-ui, sans-serif", ticks: { show: false }, gap: 4 };
  const points = { show: false };
  /** @param {number} tick */
  const label = (tick) => {
    const { unit } = chart();
    return unit ? tickText(tick, unit) : significant(tick, 12);
  };
  return {
    padding: [14, 18, 0, 0],
    legend: { show: false },
    cursor: { y: false, points, drag: { setScale: false, dist: 8 } },
    scales: { x, y: { range: (_, min, max) => yRange(chart(), min, max) } },
    axes: [
      { ...axis, size: 24, grid: { show: false }, ...xAxis },
      {
        ...axis, space: 26, grid: { stroke: () => colours().line, width: 1 }, values: (_, ticks) => ticks.map(label),
        size: (_, labels) => Math.max(42, ...(labels ?? []).map((text) => 8 + 7 * text.length)),
      },
    ],
    series: [{}, ...curves.flatMap((_, i) => [
      { width: 0, points },
      { width: 0, points },
      { stroke: () => colours().curves[i], width: 1.75, points },
      { stroke: () => (curves.length > 1 ? colours().curves[i] : colours().truth), width: 1.5, dash: [4 * uPlot.pxRatio, 3 * uPlot.pxRatio], points },
    ])],
    bands: curves.map((_, i) => ({ series: [parts.length * i + 1, parts.length * i + 2], fill: () => `${colours().curves[i]}30` })),
  };
}

/** Each curve's name in its colour, and its figure in a window. @param {Chart} chart @param {Result | undefined} result @returns {HTMLElement[]} */
export function readout({ curves }, result) {
  return curves.map(({ label, point, text }, i) => {
    const estimate = result && point(result);
    return el("span", null, label && el("b", { class: `curve-${i}` }, label, " "),
      estimate ? text(estimate) : result && (result.status === "too_few" ? "too few answers" : tooNoisy));
  });
}
