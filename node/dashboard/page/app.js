// Shows the page that the address names, and a banner while results cannot arrive.

import { connect, onOverview } from "./api.js";
import { el, fill, patch } from "./dom.js";

/** @typedef {{mount: (root: HTMLElement, params: Record<string, string>) => () => void}} Page */

/** @type {{path: RegExp, tab: string, title: string, load: () => Promise<Page>}[]} */
const routes = [
  { path: /^#?\/?$/, tab: "#/", title: "Answer", load: () => import("./home.js") },
  { path: /^#\/queries$/, tab: "#/queries", title: "Queries", load: () => import("./queries.js") },
  { path: /^#\/query\/(?<id>[\w.-]+)$/, tab: "#/queries", title: "Query", load: () => import("./query.js") },
  { path: /^#\/new$/, tab: "#/new", title: "New query", load: () => import("./new-query.js") },
  { path: /^#\/fleet$/, tab: "#/fleet", title: "Fleet", load: () => import("./fleet.js") },
];

const [main, banner, source] = ["page", "banner", "source"].map((id) => /** @type {HTMLElement} */ (document.getElementById(id)));
let unmount = () => {};
let visits = 0;

async function show() {
  const visit = ++visits;
  const route = routes.find(({ path }) => path.test(location.hash));
  const page = await route?.load().catch(() => undefined);
  if (visit !== visits) return;

  unmount();
  unmount = () => {};
  fill(main);
  document.title = `${route?.title ?? "No such page"} · PrivApprox`;
  for (const link of document.querySelectorAll(".top nav a")) {
    link.ariaCurrent = link.getAttribute("href") === route?.tab ? "page" : null;
  }
  if (!route) fill(main, el("h1", null, "No such page"), el("a", { href: "#/queries" }, "See all queries"));
  else if (!page) fill(main, el("p", { class: "notice bad" }, "This page did not load. Check that privapprox is still running, then reload."));
  else unmount = page.mount(main, { ...route.path.exec(location.hash)?.groups });
  if (visit > 1) {
    main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
}

/** @param {string} headline @param {string} detail */
function warn(headline, detail) {
  patch(banner, el("p", { class: "notice bad" }, el("strong", null, headline), " Trying again; what you see may be out of date. ", detail));
}

connect(() => warn("Disconnected from the dashboard.", "Check that privapprox is still running."));
onOverview((overview) => {
  patch(source, overview.label || overview.fleet?.name);
  if (overview.connected) fill(banner);
  else warn("The aggregator cannot be reached.", overview.problem ?? "");
});
addEventListener("hashchange", show);
show();
