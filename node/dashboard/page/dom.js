// Builds the page from text nodes alone, so that names, labels and SQL stay text.

/** @typedef {Node | string | number | null | undefined | false} Child */

/**
 * Makes an element. A prop is a listener (onclick), a property (value, hidden,
 * className) or else an attribute (class, for, data-*, aria-*). Props and
 * children that are null or undefined, and children that are false, are left out.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, unknown> | null} [props]
 * @param {...(Child | Child[])} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function el(tag, props, ...children) {
  const node = document.createElement(tag);
  fill(node, ...children);
  for (const [key, value] of Object.entries(props ?? {})) {
    if (value == null) continue;
    if (typeof value === "function") node.addEventListener(key.slice(2).toLowerCase(), /** @type {EventListener} */ (value));
    else if (properties.has(key) || (typeof value === "boolean" && key in node)) Reflect.set(node, key, value);
    else node.setAttribute(key, String(value));
  }
  return node;
}

const properties = new Set(["value", "className", "htmlFor", "textContent", "tabIndex"]);

/**
 * A row of choices, with the first chosen.
 * @param {string} name @param {string} label
 * @param {Record<string, string>} titles by value
 * @param {(value: string) => void} changed
 * @returns {HTMLElement}
 */
export function radios(name, label, titles, changed) {
  return el("div", { class: "switch", role: "radiogroup", "aria-label": label }, Object.entries(titles).map(([value, title], i) =>
    el("label", null, el("input", { type: "radio", name, value, checked: i === 0, class: "visually-hidden", onchange: () => changed(value) }), title)));
}

/**
 * Replaces a node's children.
 * @param {Element} node
 * @param {...(Child | Child[])} children
 */
export function fill(node, ...children) {
  const kept = children.flat().filter((child) => child != null && child !== false);
  node.replaceChildren(...kept.map((child) => (child instanceof Node ? child : String(child))));
}

/**
 * Like fill, but changes only what differs, so that focus, selection and scroll
 * position survive a live update. A node that is kept keeps its old listeners.
 * @param {Element} node
 * @param {...(Child | Child[])} children
 */
export function patch(node, ...children) {
  patchChildren(node, el("div", null, ...children));
}

/** @param {Element} node @param {Element} wanted */
function patchChildren(node, wanted) {
  const old = [...node.childNodes];
  const next = [...wanted.childNodes];
  next.forEach((child, i) => {
    const current = old[i];
    if (!current) node.append(child);
    else if (current.nodeName !== child.nodeName) current.replaceWith(child);
    else if (current instanceof HTMLElement && child instanceof HTMLElement) patchElement(current, child);
    else if (!current.isEqualNode(child)) current.replaceWith(child);
  });
  for (const extra of old.slice(next.length)) extra.remove();
}

/** @param {HTMLElement} node @param {HTMLElement} wanted */
function patchElement(node, wanted) {
  for (const name of node.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (node.getAttribute(name) === value) continue;
    // The content security policy allows styles through the CSSOM only.
    if (name === "style") node.style.cssText = wanted.style.cssText;
    else node.setAttribute(name, value);
  }
  patchChildren(node, wanted);
}
