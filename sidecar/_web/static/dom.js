// Builds elements. Strings only ever become text nodes or attribute values, never markup.

import { sentence } from "./format.js";

/** `el("a.link", {href}, "text", child)`. Children that are null, false or undefined are left out. */
export function el(name, ...parts) {
  const [tag, ...classes] = name.split(".");
  const node = document.createElement(tag);
  node.classList.add(...classes.filter(Boolean));
  const attributes = parts[0]?.constructor === Object ? parts.shift() : {};
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) node.addEventListener(key.slice(2), value);
    else if (value !== false && value != null) node.setAttribute(key, value === true ? "" : value);
  }
  node.append(...present(parts));
  return node;
}

function present(children) {
  return children.flat(Infinity).filter((child) => child != null && child !== false && child !== "");
}

/** Replaces a node's children. A control with `data-id` keeps the keyboard's focus. */
export function fill(node, ...children) {
  const focused = node.contains(document.activeElement) && document.activeElement.dataset.id;
  node.replaceChildren(...present(children));
  if (focused) node.querySelector(`[data-id="${CSS.escape(focused)}"]`)?.focus({ preventScroll: true });
}

const filledFrom = new WeakMap();

/** Like `fill`, but only if `data` changed, so that polling disturbs neither a click nor a screen reader. */
export function refill(node, data, build) {
  const signature = JSON.stringify(data);
  if (filledFrom.get(node) === signature) return;
  filledFrom.set(node, signature);
  fill(node, build());
}

export function meter(share, tone = "") {
  const bar = el("span");
  bar.style.width = `${Math.round(100 * Math.min(1, Math.max(0, share ?? 0)))}%`;
  return el(`span.meter.${tone}`, { "aria-hidden": "true" }, bar);
}

export const outsideLink = (text, href) => el("a.link", { href, target: "_blank", rel: "noreferrer", "data-id": text }, `${text} ↗`);

/**
 * A toast replaces the last one of its tone, so that a success hides no failure. A `lasting` one stays until it is closed.
 * `action` names a button that calls `onAction`, and `detail` is a second line.
 */
export function toast(text, { tone = "brief", detail, action, onAction } = {}) {
  const button = (name, label, onclick) => el("button", { "aria-label": label, onclick: () => (node.remove(), onclick?.()) }, name);
  const words = el("span", text, detail && el("small", detail));
  const node = el(`div.toast.${tone}.${action ? "offering" : ""}`, words, action && button(action, null, onAction), tone === "lasting" && button("×", "Close"));
  dismissToast(tone);
  document.getElementById("toasts").append(node);
  if (tone !== "lasting") setTimeout(() => node.remove(), tone === "bad" ? 12000 : 6000);
}

/** With `ifOffering`, a toast that has no action stays. */
export function dismissToast(tone, { ifOffering = false } = {}) {
  document.querySelector(`#toasts .${tone}${ifOffering ? ".offering" : ""}`)?.remove();
}

export const report = (error) => toast(sentence(error.message), { tone: "bad" });

/** Wraps an async function so that one call runs at a time, and one that a later call overtook resolves to null. */
export function latestOnly(load) {
  let [calls, running] = [0, null];
  return async (...args) => {
    const call = ++calls;
    await running;
    if (call !== calls) return null;
    const loading = load(...args);
    await (running = loading.catch(() => {}));
    return call === calls ? loading : null;
  };
}
