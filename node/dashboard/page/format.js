// Figures as text. Times are in UTC, like everything else that PrivApprox prints.

const missing = "–";

/** @type {Intl.NumberFormat[]} by number of decimals; making one is slow */
const formats = [];

/** 1234.5 is "1,235". @param {number | null | undefined} value @param {number} [decimals] @returns {string} */
export function number(value, decimals = 0) {
  if (value == null || !Number.isFinite(value)) return missing;
  formats[decimals] ??= new Intl.NumberFormat("en-US", { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
  return formats[decimals].format(value).replace(/^-(?=[0.]+$)/, "").replace("-", "−");
}

/** Never has an exponent: 43251 to 3 digits is "43,300". @param {number} value @param {number} digits @returns {string} */
export function significant(value, digits) {
  return (value || 0).toLocaleString("en-US", { maximumSignificantDigits: digits }).replace("-", "−");
}

/** 0.423 is "42.3%". @param {number | null | undefined} fraction @param {number} [decimals] @returns {string} */
export function percent(fraction, decimals = 1) {
  return fraction == null || !Number.isFinite(fraction) ? missing : number(fraction * 100, decimals) + "%";
}

/** Rounds up to two decimals, so as never to overstate privacy. @param {number | null | undefined} value @returns {string} */
export function epsilon(value) {
  if (value == null || !Number.isFinite(value)) return missing;
  return number(Math.ceil(value * 100 - 1e-9) / 100, 2).replace(/\.?0+$/, "");
}

/** "2018-10-29 02:00 UTC", with seconds unless they are zero. @param {string | number | Date | null | undefined} when @returns {string} */
export function time(when) {
  const date = new Date(when ?? NaN);
  if (Number.isNaN(date.getTime())) return missing;
  return date.toISOString().replace("T", " ").replace(/(:00)?\.000Z$|Z$/, "") + " UTC";
}

/** "2018-10-29 00:00 to 02:00 UTC". @param {string} start @param {string} end @returns {string} */
export function span(start, end) {
  const [from, to] = [time(start), time(end)];
  return `${from.replace(" UTC", "")} to ${from.slice(0, 10) === to.slice(0, 10) ? to.slice(11) : to}`;
}

/** 1500 is "1.5 kB". @param {number | null | undefined} count @returns {string} */
export function bytes(count) {
  if (count == null || !Number.isFinite(count)) return missing;
  const units = ["B", "kB", "MB", "GB", "TB"];
  const power = Math.min(units.length - 1, Math.floor(Math.log10(Math.max(count, 1)) / 3));
  return `${number(count / 1000 ** power, power ? 1 : 0)} ${units[power]}`;
}

/** "1 epoch", "4 epochs". @param {number} count @param {string} noun @returns {string} */
export function plural(count, noun) {
  return `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
}
