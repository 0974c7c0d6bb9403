// The planner's error against ε a day in both modes, with the current plan marked.
import { el } from "./dom.js";
import { significant } from "./format.js";
import uPlot from "./vendor/uplot/uPlot.esm.js";

/** @import { Measure } from "./plan-summary.js" */

/** @typedef {{epsilon_per_day: number, local: number | null, summed: number | null}} Row */
/** @typedef {{perDay: number, error: number}} Point */

const height = 210;
const modes = /** @type {const} */ (["local", "summed"]);

/** @returns {{node: HTMLElement, show: (rows: Row[], current: Point | null, target: number, measure: Measure) => void, destroy: () => void}} */
export function planCurve() {
  const canvas = el("div", { class: "plan-curve", role: "img" });
  const title = el("span");
  const node = el("figure", { class: "plan-figure" }, el("figcaption", {}, title, ": ",
    el("span", { class: "plan-local" }, "╌ local"), " and ", el("span", { class: "plan-summed" }, "─ summed")), canvas);
  /** @type {Point | null} */
  let current = null;
  let target = 0;
  /** @param {string} name */
  const colour = (name) => () => getComputedStyle(document.documentElement).getPropertyValue(name);

  /** @param {uPlot} plot */
  function annotate(plot) {
    const { ctx, bbox } = plot;
    const px = devicePixelRatio;
    ctx.save();
    Object.assign(ctx, { fillStyle: colour("--text")(), strokeStyle: colour("--text")(), lineWidth: px, font: `${12 * px}px system-ui, sans-serif`, textBaseline: "bottom" });
    if (target) {
      const y = plot.valToPos(target, "y", true);
      ctx.setLineDash([4 * px, 4 * px]);
      ctx.stroke(new Path2D(`M${bbox.left} ${y}h${bbox.width}`));
      ctx.textAlign = "right";
      ctx.fillText("target", bbox.left + bbox.width - 4 * px, y - 3 * px);
    }
    if (current) {
      const x = plot.valToPos(current.perDay, "x", true);
      const y = plot.valToPos(current.error, "y", true);
      const side = x > bbox.left + 0.55 * bbox.width ? -1 : 1;
      ctx.beginPath();
      ctx.arc(x, y, 5 * px, 0, 2 * Math.PI);
      ctx.fill();
      ctx.textAlign = side > 0 ? "left" : "right";
      ctx.fillText("this plan", x + side * 7 * px, y - 5 * px);
    }
    ctx.restore();
  }

  /**
   * The range holds the marks too, which can lie off the curve.
   * @param {uPlot} _ @param {number} low @param {number} high
   * @returns {[number, number]}
   */
  function errorRange(_, low, high) {
    const all = [low, high, target, current?.error ?? 0].filter((v) => v > 0);
    return all.length ? [Math.min(...all) / 1.4, Math.max(...all) * 2] : [1, 10];
  }

  /** @param {uPlot} _ @param {number} _axis @param {number} low @param {number} high */
  function splits(_, _axis, low, high) {
    const steps = high / low > 2000 ? [1] : high / low > 50 ? [1, 3] : high / low > 8 ? [1, 2, 5] : [1, 1.5, 2, 3, 5, 7];
    const ticks = [];
    for (let power = Math.floor(Math.log10(low)); power <= Math.log10(high); power++) ticks.push(...steps.map((step) => step * 10 ** power));
    return ticks.filter((tick) => tick >= low && tick <= high);
  }

  const axis = { stroke: colour("--muted"), grid: { stroke: colour("--line"), width: 1 }, ticks: { show: false }, font: "12px system-ui, sans-serif" };
  /** @type {uPlot.Axis} */
  const logTicks = { splits, filter: (_, ticks) => ticks };
  const plot = new uPlot({
    width: 300, height, legend: { show: false }, cursor: { show: false }, padding: [10, 12, 0, 0],
    scales: {
      x: { time: false, distr: 3, range: (_, low, high) => [Math.min(low ?? 1, current?.perDay || 1), Math.max(high ?? 10, current?.perDay || 1)] },
      y: { distr: 3, range: errorRange },
    },
    axes: [
      { ...axis, ...logTicks, size: 24, label: "ε per day (lower is more private)", labelFont: axis.font, labelSize: 18, values: (_, ticks) => ticks.map((tick) => Number(tick.toPrecision(2))) },
      { ...axis, ...logTicks, size: (_, labels) => Math.max(48, ...(labels ?? []).map((text) => 8 + 7.5 * text.length)),
        values: (_, ticks) => ticks.map((tick) => `±${significant(tick, 2)}`) },
    ],
    series: [{}, { stroke: colour("--truth"), width: 2, dash: [6, 4], points: { show: false } }, { stroke: colour("--accent"), width: 2, points: { show: false } }],
    hooks: { draw: [annotate] },
  }, [[], [], []], canvas);

  const sizes = new ResizeObserver(() => canvas.clientWidth && plot.setSize({ width: canvas.clientWidth, height }));
  sizes.observe(canvas);
  const scheme = matchMedia("(prefers-color-scheme: dark)");
  const repaint = () => plot.redraw();
  scheme.addEventListener("change", repaint);
  node.hidden = true;

  return {
    node,
    show(rows, point, errorTarget, { unit, factor }) {
      node.hidden = !rows.some((row) => row.local || row.summed);
      if (node.hidden) return;
      current = point && { ...point, error: factor * point.error };
      target = factor * errorTarget;
      title.textContent = unit ? `Least error, in ${unit}` : "Least error";
      plot.setData([rows.map((row) => row.epsilon_per_day), ...modes.map((mode) => rows.map((row) => row[mode] && factor * row[mode]))]);
      const inWords = (/** @type {Row} */ row) => modes.map((mode) => `${mode} ${row[mode] ? `±${significant(factor * row[mode], 2)}` : "none"}`).join(", ");
      const samples = [rows[0], rows[rows.length >> 1], rows[rows.length - 1]];
      canvas.setAttribute("aria-label", `${title.textContent}. ${samples.map((row) => `At ε ${row.epsilon_per_day} a day: ${inWords(row)}.`).join(" ")}`);
    },
    destroy() {
      sizes.disconnect();
      scheme.removeEventListener("change", repaint);
      plot.destroy();
    },
  };
}
