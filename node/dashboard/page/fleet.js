// The page that shows the fleet, and what became of each proxy's shares.
import { onOverview } from "./api.js";
import { el, patch } from "./dom.js";
import { epsilon, number, plural, time } from "./format.js";

/**
 * @typedef {object} Proxy
 * @property {string} id
 * @property {string} operator
 * @property {string} cell
 * @property {boolean} connected
 * @property {string} [last_seal]
 * @property {number} runs
 * @property {number} missed
 * @property {number} shares
 * @property {number} rejected
 * @property {number} mismatched
 * @property {number} incomplete
 * @property {number} late
 * @property {boolean} suspect
 * @property {boolean} [declines_summed]
 */

/**
 * @typedef {object} Fleet
 * @property {string} name
 * @property {string} now The aggregator's clock.
 * @property {number} shares
 * @property {number} min_batch
 * @property {{max_epsilon_per_answer: number, max_epsilon_per_day: number}} policy
 * @property {number} devices
 * @property {number} clients
 * @property {number} epsilon_per_day
 * @property {{epsilon_per_day: number, max_epsilon_per_day: number, consent: {given: number, withheld: number}}} [summed]
 * @property {Proxy[] | null} proxies
 */

const columns = ["Connection", "Last seal", "Epochs missed", "Shares", "Rejected", "Incomplete", "Late"];

const terms = [
  ["Last seal", "When the proxy last handed over an epoch’s shares in time."],
  ["Rejected", "Shares of answers that were malformed, duplicated or altered. An honest proxy has these too when another party is at fault."],
  ["Incomplete", "Shares whose other parts never arrived."],
  ["Late", "Shares that came after their epoch had closed."],
];

/** Keeps two digits, so that a rare fault is not shown as 0%. @param {number} part @param {number} whole */
const percent = (part, whole) => (part / whole).toLocaleString("en", { style: "percent", maximumSignificantDigits: 2 });

/** @param {string} when @param {string} now */
function ago(when, now) {
  const seconds = Math.max(0, (Date.parse(now) - Date.parse(when)) / 1000);
  const [unit, length] = Object.entries({ d: 86400, h: 3600, min: 60 }).find(([, span]) => seconds >= 2 * span) ?? ["s", 1];
  return el("time", { datetime: when, title: time(when) }, seconds < 1 ? "Just now" : `${Math.floor(seconds / length)} ${unit} ago`);
}

/** @param {Proxy} proxy @param {Fleet} fleet @param {boolean} live */
function row(proxy, fleet, live) {
  /** @param {number} count @param {number} whole */
  const part = (count, whole) => (count && whole ? [number(count), el("span", { class: "muted" }, ` (${percent(count, whole)})`)] : [number(count)]);
  const link = proxy.connected ? el("span", { class: "fleet-good" }, "● Connected") : el("span", { class: "fleet-bad" }, "○ Not connected");
  const cells = [
    [live ? link : "Unknown"],
    [proxy.last_seal ? ago(proxy.last_seal, fleet.now) : "None yet"],
    [`${number(proxy.missed)} of ${number(proxy.runs + proxy.missed)}`],
    [number(proxy.shares)],
    part(proxy.rejected, proxy.shares),
    part(proxy.incomplete, proxy.shares),
    [number(proxy.late)],
  ];
  const cell = fleet.proxies?.some((other) => other.cell !== proxy.cell) ? ` · cell ${proxy.cell}` : "";
  return el("tr", { "data-proxy": proxy.id },
    el("th", { scope: "row" }, proxy.operator, " ", proxy.suspect ? el("span", { class: "badge bad" }, "Suspect") : "",
      el("div", { class: "form-hint", title: proxy.id }, `…${proxy.id.slice(-8)}${cell}`, proxy.declines_summed && " · no summed queries")),
    ...cells.map((content, i) => el("td", { "data-label": columns[i] }, el("span", {}, ...content))));
}

/** @param {Proxy} proxy */
const suspicion = (proxy) => el("p", { class: "notice bad" }, el("strong", {}, `${proxy.operator} may be altering shares. `),
  `${percent(proxy.mismatched, proxy.shares - proxy.incomplete)} of those checked failed their hash or were in a refused sum, clearly more than at any other proxy of its cell. `,
  "That is evidence, not proof: devices can send bad hashes too. Ask its operator, or revoke it:", el("code", { class: "fleet-command" }, `privapprox fleet revoke ${proxy.id}`));

/** @param {number} perDay */
const needed = (perDay) => (perDay > 0 ? epsilon(perDay) : "None");

/** @param {Fleet} fleet */
function facts(fleet) {
  // A testnet lifts a cap by making it huge.
  const cap = (/** @type {number} */ most) => (most < 1e5 ? `; the suggested policy allows ${epsilon(most)}` : "");
  const { summed } = fleet;
  return [
    ["Devices", number(fleet.devices), `estimated; on ${plural(fleet.clients, "client")}`],
    ["Shares per answer", number(fleet.shares), "each through a different operator"],
    ["Minimum batch", number(fleet.min_batch), "answers, or the epoch is left out"],
    ["Local ε per day", needed(fleet.epsilon_per_day), `needed of each device by the running local queries${cap(fleet.policy.max_epsilon_per_day)}`],
    ...summed ? [
      ["Summed ε per day", needed(summed.epsilon_per_day), `needed by the running summed queries${cap(summed.max_epsilon_per_day)}`],
      ["Consent to summing", number(summed.consent.given), `of ${plural(summed.consent.given + summed.consent.withheld, "connected device")}`],
    ] : [],
  ].map(([name, value, detail]) => el("div", {}, el("dt", {}, name), el("dd", {}, value), el("dd", { class: "form-hint" }, detail)));
}

/**
 * @param {HTMLElement} root
 * @returns {() => void}
 */
export function mount(root) {
  const title = el("h1", {}, "Fleet");
  const notices = el("div", { class: "fleet-notices" }, el("p", { class: "muted" }, "Loading the fleet…"));
  const figures = el("dl", { class: "card plan-figures fleet-figures" });
  const rows = el("tbody", {});
  const proxies = el("section", { class: "card" }, el("h2", { id: "proxies-title" }, "Proxies"),
    el("div", { class: "table-scroll", tabindex: "0", role: "group", "aria-labelledby": "proxies-title" }, el("table", { class: "fleet-table" },
      el("thead", {}, el("tr", {}, ...["Operator", ...columns].map((name) => el("th", { scope: "col" }, name)))), rows)),
    el("dl", { class: "fleet-terms" }, ...terms.map(([term, meaning]) => el("div", {}, el("dt", {}, `${term}:`), el("dd", {}, meaning)))));
  figures.hidden = proxies.hidden = true;
  root.append(title, el("div", { class: "fleet" }, notices, figures, proxies));

  return onOverview((/** @type {{connected: boolean, fleet: Fleet | null}} */ { connected, fleet }) => {
    const members = (fleet?.proxies ?? []).toSorted((a, b) => a.operator.localeCompare(b.operator, "en", { numeric: true }));
    figures.hidden = !fleet;
    proxies.hidden = members.length === 0;
    if (!fleet) return patch(notices, [el("p", { class: "muted" }, "The fleet appears here once the aggregator has been reached.")]);

    const messages = members.filter((proxy) => proxy.suspect).map(suspicion);
    if (!connected) messages.unshift(el("p", { class: "muted" }, "These are the last figures received."));
    if (members.length === 0) {
      messages.push(el("p", { class: "notice" }, "This fleet has no proxies yet, so no device can answer. Invite one with ", el("code", {}, "privapprox invite --role proxy"), "."));
    }
    patch(title, "Fleet ", el("span", { class: "muted" }, fleet.name));
    patch(notices, messages);
    patch(figures, facts(fleet));
    patch(rows, members.map((proxy) => row(proxy, fleet, connected)));
  });
}
