// Holds one query's windows, live and past, and which of them is on show.

import { get, onWindow } from "./api.js";

/** @import { QueryDetail, Result } from "./schema.js" */
/** @import { Range } from "./range.js" */

/** @typedef {{windows: Result[] | null, notes: string[] | null}} History */

// These bound the page's memory and drawing, however long a query has run.
const liveWindows = 96;
const pastPoints = 150;

export class Results {
  /** @type {Result[]} */
  #live = [];
  /** @type {{steps: Result[], whole?: Result} | undefined} */
  #past;
  #request = new AbortController();
  #path;
  #changed;
  #unsubscribe;

  /** @type {Result | undefined} a window that the user chose to look at */
  picked;
  loading = false;
  problem = "";
  /** @type {string[]} */
  notes = [];

  /** @param {string} id @param {() => void} changed */
  constructor(id, changed) {
    this.#path = `/queries/${id}`;
    this.#changed = changed;
    this.#unsubscribe = onWindow(id, liveWindows, (result) => {
      this.#live = [...this.#live.slice(1 - liveWindows), result];
      if (this.isLive) changed();
    });
  }

  get isLive() {
    return !this.#past;
  }

  /** @returns {Result[]} oldest first */
  get series() {
    return this.#past?.steps ?? this.#live;
  }

  /** @returns {Result | undefined} the pick, or else the newest window or the whole range */
  get shown() {
    return this.picked ?? (this.#past ? this.#past.whole : this.#live.at(-1));
  }

  /** @returns {{from?: number, to?: number}} the span of the series, in ms */
  get span() {
    const { series } = this;
    return series.length ? { from: Date.parse(series[0].start), to: Date.parse(series[series.length - 1].end) } : {};
  }

  /** @param {-1 | 1} direction @returns {Result | undefined} the window before or after the one on show */
  neighbour(direction) {
    if (!this.shown) return undefined;
    if (!this.isLive && !this.picked) return this.series.at(direction < 0 ? -1 : 0);
    const end = Date.parse(this.shown.end);
    return direction < 0 ? this.series.findLast((r) => Date.parse(r.end) < end) : this.series.find((r) => Date.parse(r.end) > end);
  }

  /** @param {Result | undefined} result */
  pick(result) {
    this.picked = result;
    this.#changed();
  }

  /** @param {Range | null} range null for live results */
  async show(range) {
    this.#request.abort();
    const { signal } = (this.#request = new AbortController());
    this.#past = range ? { steps: [] } : undefined;
    this.loading = range != null;
    this.problem = "";
    this.notes = [];
    this.pick(undefined);
    if (!range) return;
    try {
      const path = `${this.#path}/history?${bounds("last" in range ? await this.#reachBack(range.last, signal) : range)}`;
      /** @type {History[]} */
      const [whole, steps] = await Promise.all([get(path, signal), get(`${path}&points=${pastPoints}`, signal)]);
      if (signal.aborted) return;
      this.#past = { whole: whole.windows?.[0], steps: steps.windows ?? [] };
      this.notes = [...new Set([...(whole.notes ?? []), ...(steps.notes ?? [])])];
    } catch (error) {
      if (signal.aborted) return;
      this.problem = /** @type {Error} */ (error).message;
    }
    this.loading = false;
    this.#changed();
  }

  /** Uses the query's own clock, which on a testnet is not the browser's. @param {number} length @param {AbortSignal} signal */
  async #reachBack(length, signal) {
    /** @type {QueryDetail} */
    const { start, end } = await get(this.#path, signal);
    return start && end && Date.parse(end) - length > Date.parse(start) ? { from: Date.parse(end) - length, to: Date.parse(end) } : {};
  }

  close() {
    this.#request.abort();
    this.#unsubscribe();
  }
}

/** @param {{from?: number, to?: number}} span @returns {URLSearchParams} */
export function bounds({ from, to }) {
  const parameters = new URLSearchParams();
  if (from != null) parameters.set("from", new Date(from).toISOString());
  if (to != null) parameters.set("to", new Date(to).toISOString());
  return parameters;
}
