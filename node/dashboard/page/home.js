// The page that the dashboard opens on: the newest running query, or else the newest of all.

import { onOverview } from "./api.js";
import { el, fill, patch } from "./dom.js";
import { nothingYet } from "./queries.js";
import { mount as mountQuery } from "./query.js";
import { ended } from "./state.js";

/** The choice is made once, so that a new query does not replace the one being read. @param {HTMLElement} root @returns {() => void} */
export function mount(root) {
  fill(root, el("p", { class: "card empty" }, "Loading…"));
  let close = onOverview(({ queries, connected }) => {
    const query = queries?.findLast(({ state }) => state === "running") ?? queries?.findLast((other) => !ended(other)) ?? queries?.at(-1);
    if (!query) return patch(root, el("section", { class: "card" }, nothingYet(connected)));
    close();
    close = mountQuery(root, { id: query.query });
  });
  return () => close();
}
