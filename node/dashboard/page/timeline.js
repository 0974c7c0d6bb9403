// Each bucket over time, as small charts. Only those in view are drawn.

import uPlot from "./vendor/uplot/uPlot.esm.js";
import { el, fill, patch } from "./dom.js";
import { epsilon, percent, time } from "./format.js";
import { errorText, interval, key, maybeZero, tickText, trueTotal, valueText } from "./interval.js";
import { drawGaps, drawMarks, palette, timeTicks } from "./marks.js";

/** @import { Result, Revision } from "./schema.js" */
/** @import { View } from "./histogram.js" */

/** @typedef {{results: Result[], revisions: Revision[], shown?: Result, view: View}} Series */
/** @typedef {{index: number, readout: HTMLElement, holder: HTMLElement, plot?: uPlot}} Panel */

const height = 140;

/** @param {string} when @returns {number} */
const seconds = (when) => Date.parse(when) / 1000;

export class Timeline {
  #grid = el("div", { class: "panels" });
  #legend = el("ul", { class: "legend" });
  #revisions = el("p", { class: "footnote" });
  /** @type {Map<Element, Panel>} by holder */
  #panels = new Map();
  /** @type {Series | undefined} */
  #series;
  /** @type {number[]} the true device-epochs of each window */
  #totals = [];
  #colours = palette();
  #listening = new AbortController();
  #actions;

  #visibility = new IntersectionObserver((entries) => {
    for (const { target, isIntersecting } of entries) {
      const panel = /** @type {Panel} */ (this.#panels.get(target));
      panel.plot?.destroy();
      panel.plot = isIntersecting ? this.#plot(panel) : undefined;
      this.#read(panel);
    }
  }, { rootMargin: "400px" });

  #width = new ResizeObserver(() => {
    for (const { plot, holder } of this.#panels.values()) plot?.setSize({ width: holder.clientWidth, height });
  });

  node = el("section", { class: "card", id: "timeline", hidden: true },
    el("h2", null, "Over time"),
    el("p", { class: "muted" }, "Each point is a window, at its end in UTC. Each bucket has its own scale. Click a point to see its histogram, or drag to choose a range."),
    this.#legend, this.#grid, this.#revisions);

  /** @param {{pick: (result: Result) => void, zoom: (from: number, to: number) => void}} actions times are in ms */
  constructor(actions) {
    this.#actions = actions;
    this.#width.observe(this.#grid);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
      this.#colours = palette();
      for (const { plot } of this.#panels.values()) plot?.redraw();
    }, { signal: this.#listening.signal });
  }

  /** @param {Series} series */
  update(series) {
    const { results, revisions, view } = series;
    this.#series = series;
    this.#totals = results.map((result) => trueTotal(result, view.definition.invert));
    this.node.hidden = results.length === 0;
    view.definition.buckets.forEach(({ label }, index) => this.#ensurePanel(index, label));
    const noValue = results.find((result) => result.no_value)?.no_value;
    if (noValue) this.#ensurePanel(view.definition.buckets.length, noValue.label);

    const marked = revisions.filter(({ revision, from }) => revision > 1 && results.length > 0 &&
      seconds(from) >= seconds(results[0].end) && seconds(from) <= seconds(results[results.length - 1].end));
    patch(this.#legend,
      key("band", "Estimate and interval"),
      results.some(({ buckets }, i) => buckets[0] && interval(buckets[0], view.unit, this.#totals[i]).truth != null) && key("dashes", "Truth"),
      results.some(({ status }) => status === "too_few") && key("gap", "Too few answers"),
      results.some(({ status }) => status === "degraded") && key("degraded", "Degraded"),
      marked.length > 0 && key("revision", "Plan revision"));
    patch(this.#revisions, marked.slice(-5).map(({ revision, from, s, epsilon: perAnswer, summed }) =>
      el("small", null, `r${revision} from ${time(from)}: ${view.definition.strata ? "up to " : ""}${percent(s)} sampled, ε = `,
        summed ? `${epsilon(summed.epsilon_per_day)} a day` : epsilon(perAnswer))));
    for (const panel of this.#panels.values()) {
      panel.plot?.setData(this.#data(panel));
      if (panel.plot) this.#read(panel);
    }
  }

  close() {
    this.#listening.abort();
    this.#visibility.disconnect();
    this.#width.disconnect();
    for (const { plot } of this.#panels.values()) plot?.destroy();
  }

  /** @returns {Series} */
  get #now() {
    return /** @type {Series} */ (this.#series);
  }

  /** @param {number} index @param {string} label */
  #ensurePanel(index, label) {
    if (index < this.#panels.size) return;
    const panel = { index, readout: el("small"), holder: el("div", { class: "canvas", role: "img", "aria-label": `${label} over time` }) };
    this.#grid.append(el("figure", null, el("figcaption", null, el("strong", { title: label }, label), panel.readout), panel.holder));
    this.#panels.set(panel.holder, panel);
    this.#visibility.observe(panel.holder);
  }

  /** @param {Panel} panel @param {Result} result @param {number} total */
  #estimate({ index }, result, total) {
    const bucket = result.buckets[index] ?? result.no_value;
    return bucket && interval(bucket, this.#now.view.unit, total);
  }

  /** A too_few window is null, which uPlot leaves as a gap. @param {Panel} panel @returns {uPlot.AlignedData} */
  #data(panel) {
    const { results } = this.#now;
    const points = results.map((result, i) => this.#estimate(panel, result, this.#totals[i]));
    return [
      results.map(({ end }) => seconds(end)),
      points.map((point) => point && point.value + point.error),
      points.map((point) => point && point.value - point.error),
      points.map((point) => point && point.value),
      points.map((point) => point && point.truth),
    ];
  }

  /** Puts the figures under the pointer, or else the histogram's, beside the label. @param {Panel} panel */
  #read(panel) {
    const { results, shown, view } = this.#now;
    const pointed = results[panel.plot?.cursor.idx ?? -1];
    const result = pointed ?? results.find((candidate) => candidate === shown);
    const estimate = result && this.#estimate(panel, result, 0);
    fill(panel.readout,
      pointed && `${time(pointed.end).slice(5, -4)} · `,
      estimate ? `${valueText(estimate.value, view.unit, estimate.error)} ${errorText(estimate.error, view.unit)}` : result && "too few answers",
      estimate && !pointed && maybeZero(estimate) && " · may be zero");
  }

  /** @param {Panel} panel @returns {uPlot} */
  #plot(panel) {
    const axis = { stroke: () => this.#colours.muted, font: "11px system-ui, sans-serif", ticks: { show: false }, gap: 4 };
    const edge = { width: 0, points: { show: false } };
    const plot = new uPlot({
      width: panel.holder.clientWidth,
      height,
      padding: [14, 18, 0, 0],
      legend: { show: false },
      tzDate: (at) => uPlot.tzDate(new Date(at * 1000), "Etc/UTC"),
      cursor: { y: false, points: { show: false }, drag: { setScale: false, dist: 8 } },
      scales: {
        x: { range: (_, min, max) => (this.#now.results.length === 1 ? this.#around(this.#now.results[0]) : [min, max]) },
        y: { range: (_, min, max) => [Math.min(0, min ?? 0), max > 0 ? max * 1.08 : 1] },
      },
      axes: [
        { ...axis, size: 24, space: 64, grid: { show: false }, values: timeTicks },
        { ...axis, size: 42, space: 26, grid: { stroke: () => this.#colours.line, width: 1 }, values: (_, ticks) => ticks.map((tick) => tickText(tick, this.#now.view.unit)) },
      ],
      series: [
        {}, edge, edge,
        { stroke: () => this.#colours.accent, width: 1.75, points: { show: false } },
        { stroke: () => this.#colours.truth, width: 1.5, dash: [4 * uPlot.pxRatio, 3 * uPlot.pxRatio], points: { show: false } },
      ],
      bands: [{ series: [1, 2], fill: () => this.#colours.band }],
      hooks: {
        drawAxes: [(chart) => drawGaps(chart, this.#now.results, this.#colours)],
        draw: [(chart) => drawMarks(chart, this.#now, this.#colours)],
        setCursor: [() => this.#read(panel)],
        setSelect: [(chart) => {
          const { left, width } = chart.select;
          chart.setSelect({ left: 0, top: 0, width: 0, height: 0 }, false);
          if (width > 0) this.#actions.zoom(chart.posToVal(left, "x") * 1000, chart.posToVal(left + width, "x") * 1000);
        }],
      },
    }, this.#data(panel), panel.holder);
    plot.over.addEventListener("click", () => {
      const result = this.#now.results[plot.cursor.idx ?? -1];
      if (result) this.#actions.pick(result);
    });
    return plot;
  }

  /** @param {Result} result @returns {[number, number]} a time axis with a lone window in its middle */
  #around({ start, end }) {
    return [seconds(start), 2 * seconds(end) - seconds(start)];
  }
}
