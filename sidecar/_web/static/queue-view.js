// The model's questions and the alerts that have no verdict. A verdict takes one off the list and shows the next.
//
// The list moves on at the press of the key, so each of several quick presses judges the next row. While
// verdicts are being given, the server's updates neither add nor remove rows.

import { get } from "./api.js";
import { shadowTag, silencedTag } from "./badges.js";
import { el, latestOnly, refill, report } from "./dom.js";
import { count, period, seriesName } from "./format.js";
import { Glance } from "./glance.js";
import { pairs } from "./links.js";
import { shortName } from "./names.js";
import { answers, mergeRows, neighbour, takeRow } from "./queue.js";
import { fleetSelection, isSilenced } from "./selection.js";
import { change, quietSince, state } from "./state.js";
import { Workbench } from "./workbench.js";

const RELOAD_MS = 15000;
const PAUSE_MS = 1500; // after the last verdict, before the list may change
const PATIENCE_MS = 3000; // for the first questions, before the alerts are shown without them
const TYPES = {
  alert: { title: "Alert", tone: "bad" },
  fleet: { title: "Fleet anomaly", tone: "bad" },
  doubt: { title: "Not flagged", tone: "busy" },
  review: { title: "Worth a review", tone: "busy" },
};

export class QueueView {
  title = "Queue";
  #total = el("span.muted");
  #list = el("ul.list");
  #card = el("section.card.side-list.queue", el("div.card-head", el("h2", "To judge"), this.#total), this.#list);
  #workbench = new Workbench(this.#card, { onVerdict: (selection, kind) => this.#advance(selection, kind), pinned: true });
  #empty = el("div.empty", el("p.muted", "Choosing the questions…"));
  #load = latestOnly((kpi) => get("queue", { kpi }));
  #views = new Map(); // the `RowView` of each row
  #unlisted = 0;
  #scrolledTo = null;
  #openedAt = performance.now();
  #loadedAt = -Infinity;
  #closed = false;
  element = el("div", this.#empty, this.#workbench.element);

  constructor(query) {
    this.onlyKpi = query.get("kpi");
    change({ rows: [], row: null });
  }

  async update() {
    const isOld = performance.now() - this.#loadedAt > RELOAD_MS || state.savedAt > this.#loadedAt;
    if (isOld && this.#mayChange(performance.now())) await this.#reload();
    if (state.row) await this.#workbench.update();
  }

  onKey(key) {
    if (!state.row) return false;
    const step = { j: 1, k: -1 }[key];
    if (!step) return this.#workbench.onKey(key);
    if (neighbour(step)) this.#open(neighbour(step));
    return true;
  }

  render() {
    const { rows, row } = state;
    const views = new Map(rows.map((each) => [each, this.#views.get(each) ?? new RowView(each, () => this.#choose(each))]));
    for (const [each, view] of this.#views) if (!views.has(each)) view.close();
    this.#views = views;
    this.#total.textContent = count(rows.length + this.#unlisted, "item");
    refill(this.#list, [...views.values()].map(({ serial }) => serial), () => [...views.values()].map(({ element }) => element));
    for (const [each, view] of views) view.show(each === row);
    this.#workbench.render();
    if (row === this.#scrolledTo) return;
    this.#scrolledTo = row;
    const element = views.get(row)?.element;
    if (element && !this.#list.matches(":hover")) this.#list.scrollTop = element.offsetTop - element.offsetHeight;
  }

  close() {
    this.#closed = true;
    this.#workbench.close();
    for (const view of this.#views.values()) view.close();
  }

  /** A list that was asked for before a verdict was saved would bring that verdict's row back. */
  #mayChange(askedAt) {
    return !this.#closed && quietSince(Math.min(askedAt, performance.now() - (state.row ? PAUSE_MS : 0)));
  }

  async #reload() {
    const askedAt = performance.now();
    let queue;
    do queue = await this.#load(this.onlyKpi);
    while (queue?.suggesting && performance.now() - this.#openedAt < PATIENCE_MS);
    if (!queue || !this.#mayChange(askedAt)) return;
    this.#loadedAt = queue.suggesting ? -Infinity : askedAt;
    this.#unlisted = queue.total - queue.items.length;
    mergeRows(queue.items);
    if (!state.row) this.#open(state.rows[0]);
  }

  #choose(row) {
    this.#open(row);
    this.#workbench.scrollIntoView();
  }

  #open(row) {
    change({ row: row ?? null });
    refill(this.#empty, Boolean(row), () => !row && [el("h1", "Nothing to judge"), el("p.muted", "New alerts appear here, and so do spans where a verdict would help the model.")]);
    this.#workbench.element.hidden = !row;
    if (row) this.#workbench.open(row.item.kpi, () => seriesOf(row.item), selectionOf(row.item)).catch(report);
  }

  /** Moves on if a verdict answers the row on show. Returns what to do if the verdict is undone or not saved. */
  #advance(selection, kind) {
    const { row } = state;
    if (!answers(row, kind, selection)) return null;
    const { next, putBack } = takeRow(row);
    this.#open(next);
    return (undone) => {
      if (this.#closed) return;
      const back = putBack();
      if (undone || !state.row) this.#open(back);
    };
  }
}

class RowView {
  static #made = 0;
  serial = RowView.#made++;
  #row;
  #name = el("span.series-name");
  #tags = el("span.tags");
  #silenced = false;
  #glance = new Glance((points) => this.#tag(isSilenced(this.#row.item, points)));
  #button;

  constructor(row, onOpen) {
    const { item } = (this.#row = row);
    const text = el("span.name", item.type !== "review" && this.#glance.words, el("span.muted.small", period(item.start, item.end)));
    const attributes = { "data-id": row.id, title: seriesName((item.series ?? item.group).labels, ""), onclick: onOpen };
    this.#button = el("button.row", attributes, this.#name, text, el("span.glance", this.#glance.chart, this.#tags));
    this.element = el("li", this.#button);
  }

  show(current) {
    const { item } = this.#row;
    const kpi = state.kpis.get(item.kpi);
    // Once its KPI has learnt something, the row says whether the model would still raise its alert.
    const { trained_at, effect, message } = kpi.training;
    const model = item.type === "alert" && message ? [trained_at, effect, message] : null;
    this.#glance.show(kpi, item, { tone: TYPES[item.type].tone === "bad" ? "bad" : "accent", model, words: item.type !== "review" });
    this.#button.ariaCurrent = current ? "true" : null;
    const name = item.group ? seriesName(item.group.labels, "") : shortName(item.kpi, item.series.labels);
    refill(this.#name, name, () => [el("b", item.kpi), " ", name]);
    this.#tag(this.#silenced);
  }

  #tag(silenced) {
    const { type, kpi } = this.#row.item;
    const [{ title, tone }, shadow] = [TYPES[type], state.kpis.get(kpi).shadow];
    this.#silenced = silenced;
    refill(this.#tags, [silenced, shadow], () => (silenced ? silencedTag() : type !== "alert" ? el(`span.tag.${tone}`, title) : shadow && shadowTag()));
  }

  close() {
    this.#glance.close();
  }
}

/** A fleet anomaly opens on the series that moved most in it. */
async function seriesOf({ kpi, series, group, time }) {
  series ??= (await get("series", { kpi, match: pairs(group), time, limit: 1 })).series[0];
  if (!series) throw new Error(`${kpi} no longer has the series of this item`);
  return series;
}

function selectionOf({ type, kpi, start, end, time, reason, series, group }) {
  if (type === "fleet") return fleetSelection(kpi, { start, end, time, ...group });
  const common = { title: TYPES[type].title, kpi, series, start, end };
  if (type === "review") return { ...common, review: true, reason: `${reason} Drag across any anomalies in it, then mark it reviewed.` };
  return { ...common, time, reason, fired: type === "alert" };
}
