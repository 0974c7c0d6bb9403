// One window of a query with a range: its headline figures, and its groups side by side.

import { el } from "./dom.js";
import { ends, figurePoint, figureText, margin, quantileName, quantilePoint, quantileText, rounded, tooNoisy, withUnit } from "./figure.js";
import { epsilon, number, significant } from "./format.js";
import { key, spread } from "./interval.js";

/** @import { Child } from "./dom.js" */
/** @import { Point } from "./figure.js" */
/** @import { Definition, Group, Result } from "./schema.js" */

/** @param {string} name @param {string} field @param {Child[]} value @param {...Child} details @returns {HTMLElement} */
function tile(name, field, value, ...details) {
  return el("div", { "data-figure": field },
    el("dt", null, name), el("dd", { class: "value" }, value), details.filter(Boolean).map((detail) => el("dd", null, detail)));
}

/** @param {Point | null} point @param {string | undefined} unit @param {boolean} even whether ± describes its interval @returns {Child[]} */
function large(point, unit, even) {
  if (!point) return [el("small", null, tooNoisy)];
  const value = el("span", { "data-field": "value" }, rounded(point.value, point));
  return [value, " ", el("small", { "data-field": "error" }, even ? withUnit(margin(point), unit) : unit)];
}

/** @param {Point | null} point @returns {Child} */
const truth = (point) => point?.truth != null && el("span", { class: "true" }, `truth ${rounded(point.truth, point)}`);

/** @param {Result} result @param {Definition} definition @returns {HTMLElement[]} */
export function headline(result, { unit, every, range = [] }) {
  const [mean, total] = [result.mean, result.total].map(figurePoint);
  const { summed, epsilon_per_day: local } = result.privacy;
  return [
    el("dl", { class: "headline" },
      tile("Mean", "mean", large(mean, unit, true), mean ? `of a device in ${every}` : "Too few devices with a value stand out from the noise.", truth(mean)),
      tile("Total", "total", large(total, unit, true), "of all devices over this span", truth(total)),
      tile("Privacy cost", "cost", [`ε = ${epsilon(summed?.epsilon_per_day ?? local)} `, el("small", null, "a day")],
        summed ? "if one of a device’s two proxies is honest" : "whoever colludes"),
      result.quantiles?.map((quantile) => {
        const point = quantilePoint(quantile);
        return tile(quantileName(quantile.q), "quantile", large(point, unit, false), point && ends(point), truth(point));
      })),
    el("p", { class: "footnote" }, `Intervals are at ${significant(100 * result.confidence, 6)}% confidence. `,
      `Values are clipped to ${withUnit(range.map((end) => significant(end, 15)).join(" to "), unit)}.`),
  ];
}

/** The groups' means, on one scale. @param {Group[]} groups @param {Definition} definition @returns {HTMLElement[]} */
export function groupMeans(groups, { unit }) {
  const means = groups.map(({ mean }) => figurePoint(mean));
  const reached = means.flatMap((mean) => (mean ? [mean.low, mean.high, mean.truth ?? mean.value] : []));
  const [least, most] = [Math.min(...reached), Math.max(...reached)];
  /** @param {string} name @param {Point | null} point @param {typeof figureText} text */
  const line = (name, point, text) => el("p", null, el("span", { class: "muted" }, name), el("span", null, point ? text(point, unit) : tooNoisy));
  return [
    el("div", { class: "parts" }, groups.map((group, i) => el("section", { "data-group": group.label },
      el("h3", null, group.label),
      el("p", { class: "value" }, el("span", null, large(means[i], unit, true)), truth(means[i])),
      spread(means[i], least, most),
      line("Total", figurePoint(group.total), figureText),
      group.quantiles?.map((quantile) => line(quantileName(quantile.q), quantilePoint(quantile), quantileText)),
      el("p", null, el("span", { class: "muted" }, "Device-epochs"), `${number(group.count)} ± ${number(group.count_error)}`)))),
    el("ul", { class: "legend" },
      key("whisker", "The mean’s interval, on one scale for all groups"),
      means.some((mean) => mean?.truth != null) && key("truth", "Truth, known only to a testnet")),
  ];
}
