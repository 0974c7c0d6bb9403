// The JSON that the routes return, as far as the page reads it. Times are RFC 3339.

/**
 * @typedef {object} Bucket An estimate; an error is the half-width of its interval.
 * @property {string} label
 * @property {number} count
 * @property {number} count_error
 * @property {number} fraction
 * @property {number} fraction_error
 * @property {number} [truth] a count, on a testnet
 */

/** @typedef {"fraction" | "count"} Unit */

/** @typedef {{answers: number, buckets: Bucket[], no_value: Bucket | null}} Histogram */

/** @typedef {Histogram & {label: string, s: number}} Stratum */

/** @typedef {{value: number | null, error: number | null, truth?: number}} Figure Null where the noise leaves it undefined. */

/** @typedef {{q: number, value: number | null, low: number | null, high: number | null, truth?: number}} Quantile */

/** @typedef {{mean?: Figure, total?: Figure, quantiles?: Quantile[]}} Numbers The figures of a query with a range. */

/** @typedef {Omit<Bucket, "fraction" | "fraction_error"> & {fraction: number | null, fraction_error: number | null}} GroupBucket */

/** @typedef {Numbers & {label: string, count: number, count_error: number, truth?: number, buckets?: GroupBucket[]}} Group */

/** @typedef {{epsilon: number, epsilon_per_day: number, delta: number, rho: number}} Summed */

/** @typedef {{epsilon?: number | null, summed?: Summed}} Cost A summed query has no local ε. */

/**
 * @typedef {Cost & {epsilon_per_day: number | null, epsilon_zk: number | null, epsilon_dp: number | null,
 *   epsilon_shuffled: number | null, delta: number, smallest_group: number, failed_over?: number}} Privacy
 */

/**
 * A window; the browser has taken that name.
 * @typedef {Histogram & Numbers & {start: string, end: string, status: "ok" | "degraded" | "too_few",
 *   rejected: number, incomplete: number, epochs: number, epochs_omitted: number, answers_dropped?: number, confidence: number,
 *   plan: {revision: number, mechanism: string, s: number}, privacy: Privacy, strata?: Stratum[], note?: string,
 *   groups?: Group[], profile?: {index: number, label: string, timezone: string}}} Result
 */

/**
 * @typedef {{sql: string, every: string, window: string, slide: string, invert?: boolean,
 *   buckets: {label: string, match: string}[] | null, budget: {error?: number}, strata?: {by: string},
 *   range?: number[], unit?: string, quantiles?: number[], groups?: {by: string}}} Definition
 */

/**
 * @typedef {Cost & {query: string, name: string, state: string, mine: boolean, definition: Definition, plan: {revision: number},
 *   last_answers: number, fraction_error: number, mean_error?: number, note?: string}} Query
 */

/** @typedef {Cost & {revision: number, from: string, s: number}} Revision */

/** @typedef {Query & {revisions: Revision[] | null, start?: string, end?: string}} QueryDetail */

/**
 * @typedef {{connected: boolean, problem?: string, label: string, queries: Query[] | null,
 *   fleet: import("./fleet.js").Fleet | null}} Overview
 */

export {};
