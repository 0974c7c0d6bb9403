// A query's figures over time. Only those in view are drawn.

import uPlot from "./vendor/uplot/uPlot.esm.js";
import { bandData, bandOptions, readout } from "./bands.js";
import { bucketCharts, numberCharts } from "./curves.js";
import { el, fill, patch } from "./dom.js";
import { epsilon, percent, time } from "./format.js";
import { key } from "./interval.js";
import { drawGaps, drawMarks, palette, timeTicks } from "./marks.js";

/** @import { Chart } from "./curves.js" */
/** @import { Result, Revision } from "./schema.js" */
/** @import { View } from "./histogram.js" */

/** @typedef {{results: Result[], revisions: Revision[], shown?: Result, view: View}} Series */
/** @typedef {{chart: Chart, readout: HTMLElement, holder: HTMLElement, plot?: uPlot}} Panel */

/** @param {string} when @returns {number} */
const seconds = (when) => Date.parse(when) / 1000;

export class Timeline {
  #grid = el("div", { class: "panels" });
  #about = el("p", { class: "muted" });
  #legend = el("ul", { class: "legend" });
  #revisions = el("p", { class: "footnote" });
  /** @type {Map<Element, Panel>} by holder */
  #panels = new Map();
  /** @type {Series | undefined} */
  #series;
  #colours = palette();
  #listening = new AbortController();
  #actions;

  #visibility = new IntersectionObserver((entries) => {
    for (const { target, isIntersecting } of entries) {
      const panel = this.#panels.get(target);
      if (!panel) continue;
      panel.plot?.destroy();
      panel.plot = isIntersecting ? this.#plot(panel) : undefined;
      this.#read(panel);
    }
  }, { rootMargin: "400px" });

  #width = new ResizeObserver(() => {
    for (const { plot, holder } of this.#panels.values()) plot?.setSize({ width: holder.clientWidth, height: holder.clientHeight });
  });

  node = el("section", { class: "card", id: "timeline", hidden: true },
    el("h2", null, "Over time"),
    this.#about, this.#legend, this.#grid, this.#revisions);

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
    this.node.hidden = results.length === 0;
    const isNumber = view.definition.range != null;
    const charts = isNumber ? numberCharts(results, view.definition) : bucketCharts(results, view);
    this.#grid.classList.toggle("wide", isNumber);
    this.#arrange(charts);
    patch(this.#about, "Each point is a window, at its end in UTC. ", !isNumber && "Each bucket has its own scale. ",
      "Click a point to see its figures, or drag to choose a range.");

    const marked = revisions.filter(({ revision, from }) => revision > 1 && results.length > 0 &&
      seconds(from) >= seconds(results[0].end) && seconds(from) <= seconds(results[results.length - 1].end));
    patch(this.#legend,
      key("band", "Estimate and interval"),
      results.some((result) => charts[0].curves[0].point(result)?.truth != null) && key("dashes", "Truth"),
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

  /** Keeps the panels while their charts are the same ones. @param {Chart[]} charts */
  #arrange(charts) {
    if (charts.length === this.#panels.size) {
      [...this.#panels.values()].forEach((panel, i) => (panel.chart = charts[i]));
      return;
    }
    this.#visibility.disconnect();
    for (const { plot } of this.#panels.values()) plot?.destroy();
    this.#panels.clear();
    fill(this.#grid, charts.map((chart) => {
      const { title } = chart;
      const panel = { chart, readout: el("small"), holder: el("div", { class: "canvas", role: "img", "aria-label": `${title}, over time` }) };
      this.#panels.set(panel.holder, panel);
      this.#visibility.observe(panel.holder);
      return el("figure", null, el("figcaption", null, el("strong", { title }, title), panel.readout), panel.holder);
    }));
  }

  /** @param {Panel} panel @returns {uPlot.AlignedData} */
  #data({ chart }) {
    const { results } = this.#now;
    return [results.map(({ end }) => seconds(end)), ...bandData(chart, results)];
  }

  /** Puts the figures under the pointer, or else those on show, beside the title. @param {Panel} panel */
  #read(panel) {
    const { results, shown } = this.#now;
    const pointed = results[panel.plot?.cursor.idx ?? -1];
    fill(panel.readout, pointed && el("span", null, time(pointed.end).slice(5, -4)),
      readout(panel.chart, pointed ?? results.find((candidate) => candidate === shown)));
  }

  /** @param {Panel} panel @returns {uPlot} */
  #plot(panel) {
    const plot = new uPlot({
      ...bandOptions(() => panel.chart, () => this.#colours,
        { range: (_, min, max) => (this.#now.results.length === 1 ? this.#around(this.#now.results[0]) : [min, max]) },
        { space: 64, values: timeTicks }),
      width: panel.holder.clientWidth,
      height: panel.holder.clientHeight,
      tzDate: (at) => uPlot.tzDate(new Date(at * 1000), "Etc/UTC"),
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
