// The page of one query. Controls are made once and figures patched in, so focus stays put.

import { get, onOverview, url } from "./api.js";
import { el, fill, patch, radios } from "./dom.js";
import { span } from "./format.js";
import { breakdown, windowFigures } from "./histogram.js";
import { privacyCard } from "./privacy.js";
import { hasProfile, Profile } from "./profile.js";
import { rangePicker } from "./range.js";
import { bounds, Results } from "./results.js";
import { ended, stateBadge } from "./state.js";
import { stopControl } from "./stop.js";
import { Timeline } from "./timeline.js";

/** @import { Query, QueryDetail, Revision, Unit } from "./schema.js" */
/** @import { View } from "./histogram.js" */

/** @param {HTMLElement} root @param {Record<string, string>} params @returns {() => void} */
export function mount(root, { id }) {
  /** @type {QueryPage | undefined} */
  let page;
  fill(root, el("p", { class: "card empty" }, "Loading the query…"));
  const unsubscribe = onOverview(({ queries, connected }) => {
    const query = queries?.find((candidate) => candidate.query === id);
    if (query) {
      page ??= new QueryPage(root, query);
      page.update(query);
    } else if (!page) {
      patch(root, el("p", { class: "card empty" },
        connected ? "The aggregator does not list this query. If it was just submitted, it will appear here. " : "This query will be shown once the aggregator answers. ",
        el("a", { href: "#/queries" }, "See all queries")));
    }
  });
  return () => {
    unsubscribe();
    page?.close();
  };
}

class QueryPage {
  /** @type {Unit} */
  #unit = "fraction";
  /** @type {Revision[]} */
  #revisions = [];
  #revisionAsked = 0;
  #frame = 0;
  #query;
  #results;
  #timeline;
  #profile;
  #stop;

  #state = el("span", { id: "state", role: "status" });
  #note = el("p", { class: "notice warn", role: "status" });
  #downloads = el("div", { class: "buttons downloads" });
  #title = el("h2");
  #stepper = el("div", { class: "buttons" });
  #notes = el("div", { role: "status" });
  #figures = el("div");
  #breakdown = el("section", { class: "card", id: "breakdown", hidden: true });
  #privacy = privacyCard();

  /** @param {HTMLElement} root @param {Query} query */
  constructor(root, query) {
    this.#query = query;
    this.#results = new Results(query.query, () => this.#redraw());
    this.#stop = stopControl(`/queries/${query.query}`, (stopped) => this.update(stopped));
    const range = rangePicker((chosen) => this.#results.show(chosen), () => this.#results.span);
    this.#timeline = new Timeline({
      zoom: range.choose,
      pick: (result) => {
        this.#results.pick(result);
        this.#title.scrollIntoView({ block: "nearest" });
      },
    });

    this.#profile = hasProfile(query.definition) ? new Profile(query.query, query.definition) : undefined;

    const { sql, every, window, slide } = query.definition;
    document.title = `${query.name} · PrivApprox`;
    fill(root,
      el("div", { class: "heading" }, el("h1", null, query.name), this.#state, this.#stop.button),
      el("div", { class: "definition" },
        el("pre", null, sql),
        el("span", { class: "muted" }, `Devices answer every ${every}; a window covers ${window} and slides by ${slide}.`)),
      this.#stop.question,
      this.#note,
      el("div", { class: "toolbar" }, range.select, !query.definition.range && this.#unitSwitch(), this.#downloads),
      range.form,
      el("div", { class: "card" }, el("div", { class: "card-head" }, this.#title, this.#stepper), this.#notes, this.#figures),
      this.#breakdown,
      query.definition.range ? [this.#timeline.node, this.#profile?.node, this.#privacy.node] : [this.#privacy.node, this.#timeline.node]);
    this.#redraw();
  }

  /** @param {Query} query */
  update(query) {
    if (query.state !== this.#query.state) this.#redraw();
    this.#query = query;
    patch(this.#state, stateBadge(query));
    patch(this.#note, query.note);
    this.#stop.update(query);
    if (query.plan.revision === this.#revisionAsked) return;
    this.#revisionAsked = query.plan.revision;
    get(`/queries/${query.query}`).then((/** @type {QueryDetail} */ { revisions }) => {
      this.#revisions = revisions ?? [];
      this.#redraw();
    }, () => {
      this.#revisionAsked = 0; // The next overview asks again.
    });
  }

  close() {
    cancelAnimationFrame(this.#frame);
    this.#frame = Infinity; // Keeps a late reply from drawing.
    this.#results.close();
    this.#timeline.close();
    this.#profile?.close();
  }

  /** @returns {HTMLElement} */
  #unitSwitch() {
    return radios("unit", "Show as", { fraction: "Fractions", count: "Counts" }, (unit) => {
      this.#unit = /** @type {Unit} */ (unit);
      this.#redraw();
    });
  }

  /** Draws once for a burst of changes. */
  #redraw() {
    this.#frame ||= requestAnimationFrame(() => {
      this.#frame = 0;
      this.#draw();
    });
  }

  #draw() {
    const { definition } = this.#query;
    const { shown, series, notes } = this.#results;
    /** @type {View} */
    const view = { unit: this.#unit, definition };
    const estimated = shown?.status === "too_few" ? undefined : shown;
    patch(this.#title, shown ? span(shown.start, shown.end) : "Result");
    patch(this.#stepper, shown && this.#steps());
    patch(this.#notes, notes.map((note) => el("p", { class: "notice" }, note)));
    patch(this.#figures, shown ? windowFigures(shown, view) : el("p", { class: "empty" }, this.#whyEmpty()));
    const split = (definition.strata || definition.groups) && estimated;
    this.#breakdown.hidden = !split;
    patch(this.#breakdown, split && breakdown(split, view));
    patch(this.#downloads, series.length > 0 && this.#downloadLinks());
    this.#privacy.update(estimated?.privacy ?? this.#query, estimated?.privacy);
    this.#timeline.update({ results: series, revisions: this.#revisions, shown, view });
    if (this.#revisions.length) this.#profile?.update(this.#results.span, this.#results.isLive, Date.parse(this.#revisions[0].from));
  }

  /** @returns {string} */
  #whyEmpty() {
    const { loading, problem, isLive } = this.#results;
    if (loading) return "Reading this range…";
    if (problem) return `This range could not be read: ${problem}`;
    if (!isLive) return "The query has no results in this range.";
    if (this.#query.mean_error || this.#query.fraction_error) return "Loading results…";
    if (ended(this.#query)) return "This query has ended, and no window has arrived from it.";
    return `Waiting for the first window. It comes once devices have answered for ${this.#query.definition.slide} or so.`;
  }

  /** The buttons stay focusable at either end, and look their window up when pressed. @returns {HTMLElement[]} */
  #steps() {
    const results = this.#results;
    /** @param {-1 | 1} direction @param {string} id @param {string} title */
    const step = (direction, id, title) => el("button", {
      id, class: "button", "aria-disabled": !results.neighbour(direction),
      onclick: () => results.pick(results.neighbour(direction) ?? results.picked),
    }, title);
    return [
      step(-1, "earlier", "‹ Earlier"),
      step(1, "later", "Later ›"),
      el("button", { id: "latest", class: results.picked ? "button primary" : "button", "aria-disabled": !results.picked, onclick: () => results.pick(undefined) },
        results.isLive ? "Latest" : "Whole range"),
    ];
  }

  /** @returns {HTMLElement[]} */
  #downloadLinks() {
    const { query, definition: { window } } = this.#query;
    const path = `/queries/${query}/history?${bounds(this.#results.span)}&step=${encodeURIComponent(window)}&download=1`;
    return [
      el("span", { class: "muted" }, `Download, in steps of ${window}`),
      el("a", { id: "download-csv", class: "button", href: url(`${path}&format=csv`), download: "" }, "CSV"),
      el("a", { id: "download-json", class: "button", href: url(path), download: "" }, "JSON"),
    ];
  }
}
