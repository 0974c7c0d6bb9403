// What the charts draw beside uPlot's lines: gaps, revisions and lone points.

import uPlot from "./vendor/uplot/uPlot.esm.js";
import { parts } from "./bands.js";

/** @import { Result } from "./schema.js" */
/** @import { Series } from "./timeline.js" */

/** @typedef {Record<"truth" | "muted" | "line" | "panel" | "text" | "warn", string> & {curves: string[]}} Palette */

const day = 86400;

const [dayName, monthName] = [{ day: "numeric" }, { year: "numeric" }].map((part) =>
  new Intl.DateTimeFormat("en-US", /** @type {Intl.DateTimeFormatOptions} */ ({ month: "short", timeZone: "UTC", ...part })));

/** Labels midnight with its date, and other ticks with their time. @param {uPlot} _ @param {number[]} ticks in seconds @returns {string[]} */
export function timeTicks(_, ticks) {
  const step = ticks[1] - ticks[0];
  return ticks.map((tick) => {
    const date = new Date(tick * 1000);
    if (tick % day === 0) return (step >= 28 * day ? monthName : dayName).format(date);
    return date.toISOString().slice(step < 1 ? 17 : 11, step < 1 ? 23 : step < 60 ? 19 : 16);
  });
}

/** The stylesheet's colours, which a canvas cannot name. @returns {Palette} */
export function palette() {
  const style = getComputedStyle(document.documentElement);
  const [truth, muted, line, panel, text, warn, ...curves] =
    ["truth", "muted", "line", "panel", "text", "warn", "accent", "second", "third", "fourth"].map((name) => style.getPropertyValue(`--${name}`).trim());
  return { truth, muted, line, panel, text, warn, curves };
}

/** @param {uPlot} chart @param {string} when @returns {number} in canvas pixels */
function xOf(chart, when) {
  return chart.valToPos(Date.parse(when) / 1000, "x", true);
}

/** @param {CanvasRenderingContext2D} pen @param {string} colour @param {number[]} dash @param {number[][]} segments each x, y, x, y */
function stroke(pen, colour, dash, segments) {
  pen.strokeStyle = colour;
  pen.lineWidth = uPlot.pxRatio;
  pen.setLineDash(dash.map((length) => length * uPlot.pxRatio));
  pen.beginPath();
  for (const [x1, y1, x2, y2] of segments) {
    pen.moveTo(x1, y1);
    pen.lineTo(x2, y2);
  }
  pen.stroke();
}

/** @param {CanvasRenderingContext2D} pen */
function startLabels(pen) {
  pen.save();
  pen.font = `${10 * uPlot.pxRatio}px system-ui, sans-serif`;
  pen.textAlign = "center";
  pen.textBaseline = "middle";
}

/** Hatches each run of too_few windows, and labels it where that fits. @param {uPlot} chart @param {Result[]} results @param {Palette} colours */
export function drawGaps(chart, results, colours) {
  const { ctx: pen, bbox: { left, top, width, height } } = chart;
  const between = (/** @type {number} */ i) => (xOf(chart, results[i - 1].end) + xOf(chart, results[i].end)) / 2;
  for (let first = 0; first < results.length; first++) {
    if (results[first].status !== "too_few") continue;
    let after = first;
    while (results[after]?.status === "too_few") after++;
    const from = first > 0 ? between(first) : left;
    const to = after < results.length ? between(after) : left + width;
    first = after;

    startLabels(pen);
    pen.beginPath();
    pen.rect(from, top, to - from, height);
    pen.clip();
    const hatching = [];
    for (let x = from - height; x < to; x += 6 * uPlot.pxRatio) hatching.push([x, top + height, x + height, top]);
    pen.globalAlpha = 0.4;
    stroke(pen, colours.muted, [], hatching);
    pen.globalAlpha = 1;
    const label = "too few";
    const [long, short] = [pen.measureText(label).width + 6 * uPlot.pxRatio, 12 * uPlot.pxRatio];
    if (to - from >= short) {
      pen.translate((from + to) / 2, top + height / 2);
      if (to - from < long) pen.rotate(-Math.PI / 2);
      pen.fillStyle = colours.panel;
      pen.fillRect(-long / 2, -short / 2, long, short);
      pen.fillStyle = colours.text;
      pen.fillText(label, 0, 0);
    }
    pen.restore();
  }
}

/**
 * Marks zero, revisions, degraded windows and the window on show.
 * @param {uPlot} chart @param {Series} series @param {Palette} colours
 */
export function drawMarks(chart, { results, revisions, shown }, colours) {
  const { ctx: pen, bbox: { left, top, width, height } } = chart;
  const px = uPlot.pxRatio;
  const yOf = (/** @type {number} */ value) => chart.valToPos(value, "y", true);
  startLabels(pen);
  if (yOf(0) >= top && yOf(0) <= top + height + px) stroke(pen, colours.muted, [], [[left, yOf(0), left + width, yOf(0)]]);

  let labelledUntil = -Infinity;
  for (const { revision, from } of revisions) {
    const x = xOf(chart, from);
    if (revision === 1 || x < left - 1 || x > left + width + 1) continue;
    stroke(pen, colours.muted, [1, 2], [[x, top, x, top + height + 4 * px]]);
    if (x < labelledUntil) continue;
    pen.fillStyle = colours.muted;
    pen.fillText(`r${revision}`, x, top - 7 * px);
    labelledUntil = x + 24 * px;
  }

  pen.fillStyle = colours.warn;
  for (const { status, end } of results) {
    if (status === "degraded") pen.fillRect(xOf(chart, end) - px, top + height - 5 * px, 2 * px, 5 * px);
  }
  pen.restore();
  drawPoints(chart, colours, (i) => results[i] === shown);
}

/**
 * Draws the chosen points, and those without a neighbour, which a line would not show.
 * @param {uPlot} chart @param {Palette} colours @param {(index: number) => boolean} chosen
 */
export function drawPoints(chart, colours, chosen) {
  const { ctx: pen, data: [xs, ...series] } = chart;
  const px = uPlot.pxRatio;
  const yOf = (/** @type {number} */ value) => chart.valToPos(value, "y", true);
  pen.save();
  colours.curves.slice(0, series.length / parts.length).forEach((colour, curve) => {
    const own = series.slice(curve * parts.length, (curve + 1) * parts.length);
    xs.forEach((at, i) => {
      const [high, low, value, truth] = own.map((values) => values[i]);
      const alone = own[2][i - 1] == null && own[2][i + 1] == null;
      if (high == null || low == null || value == null || !(alone || chosen(i))) return;
      const x = chart.valToPos(at, "x", true);
      stroke(pen, colour, [], [[x, yOf(low), x, yOf(high)]]);
      if (alone && truth != null) stroke(pen, colours.truth, [4, 3], [[x - 9 * px, yOf(truth), x + 9 * px, yOf(truth)]]);
      pen.fillStyle = colour;
      pen.beginPath();
      pen.arc(x, yOf(value), 3 * px, 0, 2 * Math.PI);
      pen.fill();
    });
  });
  pen.restore();
}
