// What answering costs a device: one sentence, and the figures with what each assumes.

import { el, patch } from "./dom.js";
import { epsilon, number, significant } from "./format.js";

/** @import { Cost, Privacy, Summed } from "./schema.js" */

/** @typedef {[name: string, value: number | null | undefined, assumes: string | false]} Figure */

/** @returns {{node: HTMLElement, update: (cost: Cost, privacy?: Privacy) => void}} */
export function privacyCard() {
  const sentence = el("p", { id: "privacy" });
  const figures = el("div");
  return {
    node: el("section", { class: "card" },
      el("h2", null, "Privacy"), sentence, el("details", null, el("summary", null, "Figures and assumptions"), figures)),
    update({ epsilon: perAnswer, summed }, privacy) {
      patch(sentence, summed ? summedSentence(summed) : localSentence(perAnswer ?? NaN, privacy?.epsilon_per_day));
      const rows = summed ? summedFigures(summed) : privacy && localFigures(privacy);
      patch(figures, rows ? list(rows) : el("p", { class: "muted" }, "These come with a window that has estimates."));
    },
  };
}

/** @param {number} perAnswer @param {number | null} [perDay] */
function localSentence(perAnswer, perDay) {
  const odds = Math.exp(perAnswer);
  const factor = odds < 100 ? epsilon(Math.ceil(odds * 10) / 10) : number(Math.ceil(odds));
  return [
    "Each device randomizes its answer: even traced back to the device, one answer changes the odds of any guess about its readings by ",
    el("strong", null, `a factor of ${factor} at most (ε = ${epsilon(perAnswer)})`),
    `, though repeated answers add up${perDay ? `, to ε = ${epsilon(perDay)} a day` : ""}.`,
  ];
}

/** @param {Summed} summed */
const summedSentence = (summed) => [
  "Each device splits its true bucket between two proxies, and each adds noise to its half of the sum. A device spends ",
  el("strong", null, `ε = ${epsilon(summed.epsilon_per_day)} a day at most, as long as one of its two proxies is honest`),
  ". If their operators collude, they see its true bucket.",
];

/** @param {Summed} summed @returns {Figure[]} */
const summedFigures = (summed) => [
  ["ε per day", summed.epsilon_per_day,
    `At δ = ${significant(summed.delta, 3)}, for all of this query’s answers in any 24 hours. It holds even if the aggregator colludes with one operator. ` +
    "Who answered is not hidden. It is a rate: only a device’s total ε bounds what many days reveal."],
  ["ε per answer", summed.epsilon,
    `On the same terms. Answers add up in ρ, ${significant(summed.rho, 3)} each, and not in ε. One proxy can bias a sum unseen, which the intervals do not cover.`],
];

/** @param {Privacy} privacy @returns {Figure[]} */
function localFigures(privacy) {
  const group = number(privacy.smallest_group);
  const paper = "The PrivApprox paper’s figure. It covers one Yes bit, not the whole answer, and assumes that who answered is secret.";
  return [
    ["Local ε per answer", privacy.epsilon, "The guarantee. It holds whoever colludes."],
    ["ε per day", privacy.epsilon_per_day,
      "What a device spends on a day’s epochs of this query, before its own caps. It is a rate: over time, answers can " +
      "reveal a fact that never changes, even if nobody can link them. Only a device’s total ε bounds that."],
    ["ε per answer, shuffled", privacy.epsilon_shuffled, privacy.epsilon_shuffled == null
      ? `The smallest group that an answer hides in (${group}) is too small for this bound.`
      : `At δ = ${significant(privacy.delta, 3)}, if the ${group} answers of the smallest group are honest and no operator colludes with the aggregator.` +
        (privacy.failed_over ? ` It does not cover answers that a failover put on a rarer route: ${privacy.failed_over}.` : "")],
    ["ε, differential privacy with sampling", privacy.epsilon_dp, privacy.epsilon_dp != null && paper],
    ["ε, zero knowledge", privacy.epsilon_zk, privacy.epsilon_zk != null && paper],
  ];
}

/** @param {Figure[]} figures @returns {HTMLElement} */
function list(figures) {
  return el("dl", { class: "figures" }, figures.flatMap(([name, value, assumes]) => assumes
    ? [el("dt", null, name, ": ", el("strong", null, value == null ? "no bound" : epsilon(value))), el("dd", null, assumes)]
    : []));
}
