// A query's history folded by hour of the day or by weekday, in the browser's time zone.

import uPlot from "./vendor/uplot/uPlot.esm.js";
import { get } from "./api.js";
import { bandData, bandOptions, readout } from "./bands.js";
import { numberCharts } from "./curves.js";
import { el, fill, patch, radios } from "./dom.js";
import { drawPoints, palette } from "./marks.js";
import { bounds } from "./results.js";

/** @import { Chart } from "./curves.js" */
/** @import { History } from "./results.js" */
/** @import { Definition, Result } from "./schema.js" */

const height = 220;
const liveDays = 28;
/** Folding reads every epoch, so a live profile rests this long in ms, and for ten times as long as it took. */
const leastRest = 3000;
const timezone = Intl.DateTimeFormat().resolvedOptions().timeZone;

/** @type {Record<string, string[]>} */
const slots = {
  hour: Array.from({ length: 24 }, (_, hour) => `${String(hour).padStart(2, "0")}:00`),
  weekday: ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"],
};

/** @type {Record<string, number>} */
const hoursIn = { ms: 1 / 3600e3, s: 1 / 3600, m: 1 / 60, h: 1, d: 24 };

/** @param {string} duration such as "1h30m" @returns {number} */
const hours = (duration) => [...duration.matchAll(/([\d.]+)(ms|[smhd])/g)].reduce((sum, [, count, unit]) => sum + Number(count) * hoursIn[unit], 0);

/** Whether a query has a mean, and epochs short enough to fold. @param {Definition} definition @returns {boolean} */
export const hasProfile = ({ range, every }) => range != null && hours(every) <= 24;

export class Profile {
  #path;
  #definition;
  #by;
  /** @type {{from?: number, to?: number}} */
  #span = {};
  #live = true;
  #asked = "";
  #resting = false;
  #timer = 0;
  #request = new AbortController();
  /** @type {uPlot[]} */
  #plots = [];
  #colours = palette();
  #listening = new AbortController();
  #about = el("p", { class: "muted" }, "Reading the history…");
  #notes = el("div", { role: "status" });
  #grid = el("div", { class: "panels wide" });
  #width = new ResizeObserver(() => this.#plots.forEach((plot) => plot.setSize({ width: this.#grid.clientWidth, height })));

  node = el("section", { class: "card", id: "profile", hidden: true });

  /** @param {string} id @param {Definition} definition */
  constructor(id, definition) {
    this.#path = `/queries/${id}/history`;
    this.#definition = definition;
    const hourly = hours(definition.every) <= 1;
    this.#by = hourly ? "hour" : "weekday";
    const choice = hourly && radios("by", "Fold by", { hour: "By hour", weekday: "By weekday" }, (by) => {
      this.#by = by;
      this.#load();
    });
    fill(this.node, el("div", { class: "card-head" }, el("h2", null, hourly ? "Daily profile" : "Weekly profile"), choice), this.#about, this.#notes, this.#grid);
    this.#width.observe(this.#grid);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
      this.#colours = palette();
      for (const plot of this.#plots) plot.redraw();
    }, { signal: this.#listening.signal });
  }

  /** @param {{from?: number, to?: number}} span of the windows on show @param {boolean} live @param {number} began when the query did */
  update({ from, to }, live, began) {
    const follows = live && this.#live;
    this.#live = live;
    const recent = (to ?? NaN) - liveDays * 86400e3;
    this.#span = live ? { from: recent > began ? recent : undefined, to } : { from, to };
    this.node.hidden = to == null;
    if (!(follows && this.#resting)) this.#load();
  }

  close() {
    clearTimeout(this.#timer);
    this.#request.abort();
    this.#listening.abort();
    this.#width.disconnect();
    for (const plot of this.#plots) plot.destroy();
  }

  async #load() {
    const { from, to } = this.#span;
    // A live profile has no end, since the windows on show can lag the aggregator's.
    const path = `${this.#path}?${bounds(this.#live ? { from } : { from, to })}&by=${this.#by}`;
    if (to == null || path + to === this.#asked) return;
    this.#asked = path + to;
    this.#resting = true;
    clearTimeout(this.#timer);
    this.#request.abort();
    const { signal } = (this.#request = new AbortController());
    const began = performance.now();
    /** @type {History} */
    const { windows, notes } = await get(`${path}&timezone=${encodeURIComponent(timezone)}`, signal)
      // Epochs start on UTC's clock, and the aggregator refuses a zone in which they straddle two hours or days.
      .catch((error) => (error.status === 400 ? get(path, signal) : Promise.reject(error)))
      .catch((error) => ({ windows: [], notes: [`No profile: ${error.message}`] }));
    if (signal.aborted) return;
    this.#draw(windows ?? [], notes ?? []);
    this.#timer = setTimeout(() => {
      this.#resting = false;
      this.#load();
    }, leastRest + 10 * (performance.now() - began));
  }

  /** @param {Result[]} windows @param {string[]} notes */
  #draw(windows, notes) {
    const results = slots[this.#by].map((_, i) => windows.find(({ profile }) => profile?.index === i));
    const zone = windows[0]?.profile?.timezone ?? timezone;
    patch(this.#about, `Each point folds that ${this.#by} over ${this.#live ? `the last ${liveDays} days at most` : "this range"}, in ${zone} time`,
      zone !== timezone && `, as these epochs cannot be folded in ${timezone} time`, ". More days narrow the band.");
    patch(this.#notes, notes.map((note) => el("p", { class: "notice" }, note)));
    for (const plot of this.#plots) plot.destroy();
    // The grid keeps its height while it is refilled, so that the page does not jump.
    this.#grid.style.minHeight = `${this.#grid.offsetHeight}px`;
    fill(this.#grid);
    this.#plots = windows.length ? numberCharts(windows, this.#definition).map((chart) => this.#plot(chart, results)) : [];
    this.#grid.style.minHeight = "";
  }

  /** @param {Chart} chart @param {(Result | undefined)[]} results by slot @returns {uPlot} */
  #plot(chart, results) {
    const labels = slots[this.#by];
    const figures = el("small");
    const holder = el("div", { class: "canvas", role: "img", "aria-label": `${chart.title}, by ${this.#by}` });
    this.#grid.append(el("figure", null, el("figcaption", null, el("strong", null, chart.title), figures), holder));
    /** @param {Result | undefined} result */
    const read = (result) => fill(figures, result && el("span", null, result.profile?.label), readout(chart, result));
    read(undefined);
    return new uPlot({
      ...bandOptions(() => chart, () => this.#colours,
        { time: false, range: [-0.25, labels.length - 0.75] },
        { space: this.#by === "hour" ? 44 : 28, incrs: [1, 2, 3, 6, 12], values: (_, ticks) => ticks.map((tick) => labels[Math.abs(tick)]) }),
      width: this.#grid.clientWidth,
      height,
      hooks: {
        draw: [(plot) => drawPoints(plot, this.#colours, () => false)],
        setCursor: [(plot) => read(results[plot.cursor.idx ?? -1])],
      },
    }, [labels.map((_, i) => i), ...bandData(chart, results)], holder);
  }
}
