// The Queries page: every query that the aggregator knows, newest first.

import { onOverview } from "./api.js";
import { el, patch } from "./dom.js";
import { withUnit } from "./figure.js";
import { epsilon, number, significant } from "./format.js";
import { stateBadge } from "./state.js";

/** @import { Overview, Query } from "./schema.js" */

const columns = { answers: "Answers, last epoch", error: "Error", epsilon: "Privacy cost" };

/** @param {HTMLElement} root @returns {() => void} */
export function mount(root) {
  const card = el("section", { class: "card" }, el("p", { class: "empty" }, "Loading queries…"));
  root.append(
    el("div", { class: "heading" }, el("h1", null, "Queries"), el("a", { class: "button primary", href: "#/new" }, "New query")),
    card,
  );
  return onOverview((overview) => {
    // Rows shift when a query is added, so focus must follow its link.
    const focused = card.querySelector("a:focus")?.getAttribute("href");
    patch(card, list(overview));
    if (focused) [...card.querySelectorAll("a")].find((a) => a.getAttribute("href") === focused)?.focus({ preventScroll: true });
  });
}

/** @param {boolean} connected @returns {HTMLElement} */
export function nothingYet(connected) {
  return connected
    ? el("p", { class: "empty" }, "No queries yet. ", el("a", { href: "#/new" }, "Ask the fleet a question"), " to see a live answer.")
    : el("p", { class: "empty" }, "Queries will be shown once the aggregator answers.");
}

/** @param {Overview} overview @returns {HTMLElement} */
function list({ queries, connected }) {
  if (!queries?.length) return nothingYet(connected);
  return el("table", { class: "queries" },
    el("thead", null, el("tr", null,
      el("th", { scope: "col" }, "Query"),
      el("th", { scope: "col" }, "State"),
      Object.values(columns).map((title) => el("th", { scope: "col", class: "num" }, title)))),
    el("tbody", null, queries.toReversed().map(row)));
}

/** @param {Query} query @returns {HTMLElement} */
function row(query) {
  const { sql, every, window } = query.definition;
  return el("tr", { "data-query": query.query },
    el("th", { scope: "row" },
      el("a", { href: `#/query/${query.query}` }, query.name),
      el("code", { class: "muted", title: sql }, sql),
      el("small", null, `Every ${every}, over ${window}`, !query.mine && " · another analyst’s"),
      query.note && el("p", { class: "notice warn" }, query.note)),
    el("td", null, stateBadge(query)),
    el("td", { class: "num", "data-title": columns.answers }, query.state === "starting" ? "–" : number(query.last_answers)),
    el("td", { class: "num", "data-title": columns.error }, errorAgainstTarget(query)),
    el("td", { class: "num", "data-title": columns.epsilon },
      `ε = ${epsilon(query.summed?.epsilon_per_day ?? query.epsilon)}`, el("small", null, query.summed ? "a day, summed" : "an answer, local")));
}

/** @param {Query} query @returns {(string | HTMLElement)[]} */
function errorAgainstTarget({ fraction_error, mean_error, definition }) {
  const error = mean_error ?? fraction_error;
  const target = definition.budget.error;
  const points = (/** @type {number} */ half) => `± ${definition.range ? significant(half, 2) : number(half * 100, 1)}`;
  const figure = error ? withUnit(points(error), definition.range ? definition.unit : "points") : "–";
  if (!target) return [figure, el("small", null, "no target")];
  if (!error) return [figure, el("small", null, `target ${points(target)}`)];
  const [verdict, tone] = error <= target ? ["✓ within", "good"] : ["▲ above", "warn"];
  return [figure, el("small", { class: tone }, `${verdict} target ${points(target)}`)];
}
