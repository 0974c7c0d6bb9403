// A query's state, in words and a symbol as well as a colour.

import { el } from "./dom.js";

/** @import { Query } from "./schema.js" */

/** @type {Record<string, [symbol: string, tone: string]>} */
const looks = {
  starting: ["○", ""],
  running: ["●", "good"],
  waiting: ["▲", "warn"],
  stopping: ["□", "warn"],
  stopped: ["■", ""],
  finished: ["✓", ""],
};

/** @param {Query} query @returns {HTMLElement} */
export function stateBadge({ state }) {
  const [symbol, tone] = looks[state] ?? ["", ""];
  return el("span", { class: `badge ${tone}`, "data-state": state }, el("span", { "aria-hidden": true }, symbol, " "), state);
}

/** Whether the query will publish nothing more. @param {Query} query @returns {boolean} */
export function ended({ state }) {
  return state === "stopped" || state === "finished";
}
