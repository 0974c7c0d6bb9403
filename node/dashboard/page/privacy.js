// What answering costs a device: one sentence, and the figures with what each assumes.

import { el, patch } from "./dom.js";
import { epsilon, number } from "./format.js";

/** @import { Privacy } from "./schema.js" */

/** @returns {{node: HTMLElement, update: (perAnswer: number, privacy?: Privacy) => void}} */
export function privacyCard() {
  const sentence = el("p", { id: "privacy" });
  const figures = el("div");
  return {
    node: el("section", { class: "card" },
      el("h2", null, "Privacy"), sentence, el("details", null, el("summary", null, "Figures and assumptions"), figures)),
    update(perAnswer, privacy) {
      const odds = Math.exp(perAnswer);
      const factor = odds < 100 ? epsilon(Math.ceil(odds * 10) / 10) : number(Math.ceil(odds));
      patch(sentence,
        "Each device randomizes its answer: even traced back to the device, one answer changes the odds of any guess about its readings by ",
        el("strong", null, `a factor of ${factor} at most (ε = ${epsilon(perAnswer)})`),
        ", though repeated answers add up.");
      patch(figures, privacy ? list(privacy) : el("p", { class: "muted" }, "These come with a window that has estimates."));
    },
  };
}

/** @param {Privacy} privacy @returns {HTMLElement} */
function list(privacy) {
  const group = number(privacy.smallest_group);
  const paper = "The PrivApprox paper’s figure. It covers one Yes bit, not the whole answer, and assumes that who answered is secret.";
  /** @type {[name: string, value: number | null, assumes: string | false][]} */
  const figures = [
    ["Local ε per answer", privacy.epsilon, "The guarantee. It holds whoever colludes."],
    ["ε per day", privacy.epsilon_per_day,
      "What a device spends on a day’s epochs of this query, before its own caps. It is a rate: over time, answers can " +
      "reveal a fact that never changes, even if nobody can link them. Only a device’s total ε bounds that."],
    ["ε per answer, shuffled", privacy.epsilon_shuffled, privacy.epsilon_shuffled == null
      ? `The smallest group that an answer hides in (${group}) is too small for this bound.`
      : `At δ = ${privacy.delta.toExponential()}, if the ${group} answers of the smallest group are honest and no operator colludes with the aggregator.` +
        (privacy.failed_over ? ` It does not cover answers that a failover put on a rarer route: ${privacy.failed_over}.` : "")],
    ["ε, differential privacy with sampling", privacy.epsilon_dp, privacy.epsilon_dp != null && paper],
    ["ε, zero knowledge", privacy.epsilon_zk, privacy.epsilon_zk != null && paper],
  ];
  return el("dl", { class: "figures" }, figures.flatMap(([name, value, assumes]) => assumes
    ? [el("dt", null, name, ": ", el("strong", null, value == null ? "no bound" : epsilon(value))), el("dd", null, assumes)]
    : []));
}
