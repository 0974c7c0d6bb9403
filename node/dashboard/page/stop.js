// The Stop button, and the question that it asks first.

import { post } from "./api.js";
import { el, fill } from "./dom.js";
import { ended } from "./state.js";

/** @import { Query } from "./schema.js" */

/**
 * @param {string} path the query's route
 * @param {(query: Query) => void} onStopped
 * @returns {{button: HTMLElement, question: HTMLElement, update: (query: Query) => void}}
 */
export function stopControl(path, onStopped) {
  const problem = el("p", { role: "alert", class: "notice bad" });
  const cancel = el("button", { id: "cancel-stop", class: "button", onclick: () => ask(false) }, "Keep running");
  const button = el("button", { id: "stop", class: "button", hidden: true, "aria-expanded": false, onclick: () => ask(Boolean(question.hidden)) }, "Stop");
  const question = el("div", {
    class: "card", role: "group", "aria-labelledby": "stop-question", hidden: true,
    onkeydown: (/** @type {KeyboardEvent} */ event) => event.key === "Escape" && ask(false),
  },
  el("p", { id: "stop-question" }, el("strong", null, "Stop this query?"), " Devices stop answering and its results are kept. It cannot be resumed."),
  problem,
  el("div", { class: "buttons" }, el("button", { id: "confirm-stop", class: "button primary bad", onclick: stop }, "Stop the query"), cancel));

  /** @param {boolean} asking */
  function ask(asking) {
    question.hidden = !asking;
    button.ariaExpanded = String(asking);
    fill(problem);
    (asking ? cancel : button).focus();
  }

  function stop() {
    post(`${path}/stop`, {}).then(onStopped, (error) => fill(problem, error.message));
  }

  return {
    button,
    question,
    update(query) {
      const stoppable = query.mine && !ended(query) && query.state !== "stopping";
      if (!stoppable && (question.contains(document.activeElement) || button === document.activeElement)) button.closest("main")?.focus();
      button.hidden = !stoppable;
      question.hidden ||= !stoppable;
    },
  };
}
