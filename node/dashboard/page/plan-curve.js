// The planner's error against ε, with the current plan marked.
import { el } from "./dom.js";
import uPlot from "./vendor/uplot/uPlot.esm.js";

/** @typedef {{epsilon: number, fraction_error: number}} Point */

const height = 210;

/** @returns {{node: HTMLElement, show: (curve: Point[], current: Point | null, target: number) => void, destroy: () => void}} */
export function planCurve() {
  const canvas = el("div", { class: "plan-curve", role: "img" });
  const node = el("figure", { class: "plan-figure" }, el("figcaption", {}, "Least error at each ε ", el("span", { class: "muted" }, "(points, log scale)")), canvas);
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
      const y = plot.valToPos(100 * target, "y", true);
      ctx.setLineDash([4 * px, 4 * px]);
      ctx.stroke(new Path2D(`M${bbox.left} ${y}h${bbox.width}`));
      ctx.textAlign = "right";
      ctx.fillText("target", bbox.left + bbox.width - 4 * px, y - 3 * px);
    }
    if (current) {
      const x = plot.valToPos(current.epsilon, "x", true);
      const y = plot.valToPos(100 * current.fraction_error, "y", true);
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
    const all = [low, high, 100 * target, 100 * (current?.fraction_error ?? 0)].filter((v) => v > 0);
    return all.length ? [Math.min(...all) / 1.4, Math.max(...all) * 2] : [1, 10];
  }

  /** @param {uPlot} _ @param {number} _axis @param {number} low @param {number} high */
  function errorTicks(_, _axis, low, high) {
    const steps = high / low > 2000 ? [1] : high / low > 50 ? [1, 3] : high / low > 8 ? [1, 2, 5] : [1, 1.5, 2, 3, 5, 7];
    const ticks = [];
    for (let power = Math.floor(Math.log10(low)); power <= Math.log10(high); power++) ticks.push(...steps.map((step) => step * 10 ** power));
    return ticks.filter((tick) => tick >= low && tick <= high);
  }

  const axis = { stroke: colour("--muted"), grid: { stroke: colour("--line"), width: 1 }, ticks: { show: false }, font: "12px system-ui, sans-serif" };
  const plot = new uPlot({
    width: 300, height, legend: { show: false }, cursor: { show: false }, padding: [10, 12, 0, 0],
    scales: { x: { time: false, range: (_, _low, high) => [0, Math.max(high ?? 1, current?.epsilon ?? 0)] }, y: { distr: 3, range: errorRange } },
    axes: [
      { ...axis, size: 24, label: "ε per answer (lower is more private)", labelFont: axis.font, labelSize: 18 },
      { ...axis, size: 48, splits: errorTicks, filter: (_, ticks) => ticks, values: (_, ticks) => ticks.map((tick) => `±${Number(tick.toPrecision(2))}`) },
    ],
    series: [{}, { stroke: colour("--accent"), width: 2, points: { show: false } }],
    hooks: { draw: [annotate] },
  }, [[], []], canvas);

  const sizes = new ResizeObserver(() => canvas.clientWidth && plot.setSize({ width: canvas.clientWidth, height }));
  sizes.observe(canvas);
  const scheme = matchMedia("(prefers-color-scheme: dark)");
  const repaint = () => plot.redraw();
  scheme.addEventListener("change", repaint);
  node.hidden = true;

  return {
    node,
    show(curve, point, errorTarget) {
      node.hidden = curve.length < 2;
      if (node.hidden) return;
      [current, target] = [point, errorTarget];
      plot.setData([curve.map((p) => p.epsilon), curve.map((p) => 100 * p.fraction_error)]);
      const samples = [curve[0], curve[curve.length >> 1], curve[curve.length - 1]];
      canvas.setAttribute("aria-label", `Least error: ${samples.map((p) => `±${(100 * p.fraction_error).toFixed(1)} points at ε ${p.epsilon.toFixed(2)}`).join(", ")}.`);
    },
    destroy() {
      sizes.disconnect();
      scheme.removeEventListener("change", repaint);
      plot.destroy();
    },
  };
}
