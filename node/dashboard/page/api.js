// The dashboard's JSON routes and event streams. Paths are relative to /api/v1.

/** @import { Overview, Result } from "./schema.js" */

const retryMillis = 3000;

/** A refusal by the server, or a failure to reach it (status 0). */
export class APIError extends Error {
  /** @param {string} message @param {number} status @param {string} [key] the field at fault */
  constructor(message, status, key) {
    super(message);
    this.status = status;
    this.key = key;
  }
}

/** @param {string} path such as "/overview" @returns {string} */
export function url(path) {
  return "/api/v1" + path;
}

/** @param {string} path @param {AbortSignal} [signal] @returns {Promise<any>} */
export function get(path, signal) {
  return call(path, { signal });
}

/** @param {string} path @param {object} body @returns {Promise<any>} */
export function post(path, body) {
  return call(path, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });
}

/** @param {string} path @param {RequestInit} init @returns {Promise<any>} */
async function call(path, init) {
  const response = await fetch(url(path), init).catch(() => {
    throw new APIError("The dashboard does not answer. Check that privapprox is still running.", 0);
  });
  if (response.ok) return response.json();
  const refusal = await response.json().catch(() => ({}));
  throw new APIError(refusal.error ?? `The dashboard answered ${response.status} ${response.statusText}.`, response.status, refusal.key);
}

/**
 * Keeps an event stream open while the tab is visible: a browser allows six
 * connections to a host, which a few hidden tabs would use up. EventSource
 * resumes by itself after a break, but gives up after an error status.
 * @param {string} path
 * @param {Record<string, (event: MessageEvent<string>) => void>} listeners
 * @returns {() => void} closes the stream
 */
function stream(path, listeners) {
  /** @type {EventSource | undefined} */
  let source;
  let retry = 0;
  const close = () => {
    clearTimeout(retry);
    source?.close();
  };
  const open = () => {
    close();
    if (document.hidden) return;
    source = new EventSource(url(path));
    for (const [name, listener] of Object.entries(listeners)) source.addEventListener(name, listener);
    source.addEventListener("error", () => {
      if (source?.readyState === EventSource.CLOSED) retry = setTimeout(open, retryMillis);
    });
  };
  document.addEventListener("visibilitychange", open);
  open();
  return () => {
    document.removeEventListener("visibilitychange", open);
    close();
  };
}

/** @type {Overview | undefined} */
let latest;
/** @type {Set<(overview: Overview) => void>} */
const subscribers = new Set();

/**
 * Opens the one stream that feeds every onOverview.
 * @param {() => void} onLost called when it breaks; the next overview means that it is back
 */
export function connect(onLost) {
  stream("/events", {
    error: onLost,
    overview(event) {
      const overview = JSON.parse(event.data);
      latest = overview;
      for (const callback of [...subscribers]) callback(overview);
    },
  });
}

/**
 * Calls back with the latest overview, if there is one, and with each new one.
 * @param {(overview: Overview) => void} callback
 * @returns {() => void} unsubscribes
 */
export function onOverview(callback) {
  subscribers.add(callback);
  queueMicrotask(() => latest && subscribers.has(callback) && callback(latest));
  return () => void subscribers.delete(callback);
}

/**
 * Calls back with a query's last windows, then each new one, in order and once each.
 * @param {string} id
 * @param {number} last
 * @param {(result: Result) => void} callback
 * @returns {() => void} unsubscribes
 */
export function onWindow(id, last, callback) {
  let newest = -Infinity;
  const close = stream(`/queries/${encodeURIComponent(id)}/events?last=${last}`, {
    end: () => close(),
    window(event) {
      const result = JSON.parse(event.data);
      if (Date.parse(result.end) <= newest) return;
      newest = Date.parse(result.end);
      callback(result);
    },
  });
  return close;
}
