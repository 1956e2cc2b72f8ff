// Chooses the view for the address, and keeps it supplied with the sidecar's status.
//
// A view has `element`, `title` and `update(status)`, which loads what it needs. It may have `render()`, which is
// called after each change of the page's state, `onKey(key, event)` and `close()`.

import { askForToken, get } from "./api.js";
import { el, refill } from "./dom.js";
import { sentence, zone } from "./format.js";
import { IncidentsView } from "./incidents-view.js";
import { InvestigateView } from "./investigate-view.js";
import { announceTrainings, confirmVerdicts, undo } from "./labelling.js";
import { Overview } from "./overview.js";
import { QueueView } from "./queue-view.js";
import { SeriesView } from "./series-view.js";
import { state, takeStatus } from "./state.js";
import { startTheme } from "./theme.js";

const POLL_MS = 2500;
const COUNT_EVERY_MS = 15000;
const TABS = { overview: Overview, incidents: IncidentsView, queue: QueueView };
const VIEWS = { ...TABS, investigate: InvestigateView };
const REPEATING = /^(Arrow.*|j|k)$/; // keys that only move; holding any other must not judge or undo a whole queue
const byId = (id) => document.getElementById(id);

let view = null;
let timer = null;
let countedAt = -Infinity;

function route() {
  const query = new URLSearchParams(location.search);
  const name = Object.keys(VIEWS).find((each) => each === query.get("view")) ?? (query.has("kpi") ? "series" : "overview");
  view?.close?.();
  view = new (VIEWS[name] ?? SeriesView)(query);
  document.title = `${view.title} · kpi-sidecar`;
  for (const tab of Object.keys(TABS)) byId(`to-${tab}`).ariaCurrent = tab === name ? "page" : null;
  byId("view").replaceChildren(view.element);
  poll();
}

async function poll() {
  clearTimeout(timer);
  const [polled, askedAt] = [view, performance.now()];
  try {
    const status = await get("status", { kpi: polled.onlyKpi });
    if (polled !== view) return;
    byId("token-button").hidden = status.writes !== "token";
    takeStatus(status);
    byId("zone").textContent = `Times are in ${zone(status.time)}`;
    showCount("incidents", status.incidents?.filter(({ shadow }) => !shadow).length);
    announceTrainings(status.kpis);
    await polled.update(status);
    if (polled !== view) return;
    confirmVerdicts(askedAt);
    showNotices(status.problems);
    countQueue().catch(() => {}); // the next poll reports a fault
  } catch (error) {
    if (polled === view) showNotices([error.message], error.needsToken);
  }
  clearTimeout(timer);
  if (!document.hidden) timer = setTimeout(poll, POLL_MS);
}

async function countQueue() {
  if (performance.now() - countedAt < COUNT_EVERY_MS) return;
  countedAt = performance.now();
  showCount("queue", (await get("queue", { limit: 1 })).total);
}

function showCount(tab, total) {
  Object.assign(byId(`${tab}-count`), { textContent: total, hidden: !total });
}

function showNotices(texts, needsToken = false) {
  const button = () => needsToken && el("button", { onclick: enterToken }, "Enter the token");
  refill(byId("notices"), texts, () => texts.map((text) => el("p.notice", el("span", sentence(text)), button())));
}

async function enterToken() {
  await askForToken();
  route();
}

function followLink(event) {
  const link = event.target.closest("a[href^='./']");
  if (!link || event.defaultPrevented || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  history.pushState(null, "", link.href);
  scrollTo(0, 0);
  route();
}

function pressKey(event) {
  const typing = event.target.matches("select, input:not([type=radio], [type=range])");
  const stepping = event.target.matches("input") && event.key.startsWith("Arrow");
  if (typing || stepping || event.altKey || document.querySelector("dialog[open]")) return;
  let key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
  if (event.ctrlKey || event.metaKey) key = key === "z" && !event.shiftKey ? "u" : null;
  if (!key || (event.repeat && !REPEATING.test(key))) return;
  if (key === "?") byId("keys-dialog").showModal();
  else if (key === "u") undo();
  else if (!view.onKey?.(key, event)) return;
  event.preventDefault();
}

startTheme(byId("theme-button"));
byId("token-button").addEventListener("click", enterToken);
byId("keys-button").addEventListener("click", () => byId("keys-dialog").showModal());
document.addEventListener("click", followLink);
document.addEventListener("keydown", pressKey);
document.addEventListener("visibilitychange", () => document.hidden || poll());
addEventListener("popstate", route);
addEventListener("statechange", () => state.status && view.render?.());
addEventListener("labelschange", () => {
  countedAt = -Infinity;
  poll();
});
route();
