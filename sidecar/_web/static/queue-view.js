// The model's questions and the unjudged alerts. A verdict takes one off the list and shows the next.
//
// The list moves on at the press of the key, before the sidecar answers, so each of several quick presses
// judges the next row. Rows keep their order, and none comes or goes while verdicts are being given.

import { get } from "./api.js";
import { silencedTag } from "./badges.js";
import { el, latestOnly, refill, report } from "./dom.js";
import { count, period, seriesName } from "./format.js";
import { Glance } from "./glance.js";
import { quietFor, undo } from "./labelling.js";
import { pairs } from "./links.js";
import { Workbench, fleetSelection, isSilenced } from "./workbench.js";

const RELOAD_MS = 15000;
const PAUSE_MS = 1500; // after the last verdict, before the list may change
const PATIENCE_MS = 3000; // for the first questions, before the alerts are shown without them
const TYPES = {
  alert: { title: "Alert", tone: "bad" },
  fleet: { title: "Fleet event", tone: "bad" },
  doubt: { title: "Not flagged", tone: "busy" },
  review: { title: "Worth a review", tone: "busy" },
};

const subjectOf = (item) => item.series ?? item.group;
const isQuestion = (item) => Boolean(item.reason) && item.type !== "review";
const idOf = (item) => JSON.stringify([item.type, item.kpi, subjectOf(item).id, item.start]);

export class QueueView {
  title = "Queue";
  #total = el("span.muted");
  #list = el("ul.list");
  #workbench = new Workbench(el("section.card.side-list.queue", el("div.card-head", el("h2", "To judge"), this.#total), this.#list));
  #empty = el("div.empty", el("p.muted", "Choosing the questions…"));
  #load = latestOnly((kpi) => get("queue", { kpi }));
  #rows = [];
  #unlisted = 0;
  #current = null;
  #scrolledTo = null;
  #openedAt = performance.now();
  #loadedAt = -Infinity;
  #status = null;
  #onChange = () => (this.#loadedAt = -Infinity);
  element = el("div", this.#empty, this.#workbench.element);

  constructor(query) {
    this.onlyKpi = query.get("kpi");
    addEventListener("labelschange", this.#onChange);
  }

  async update(status) {
    this.#status = status;
    if (performance.now() - this.#loadedAt > RELOAD_MS && this.#mayChange()) await this.#reload();
    this.#showRows();
    if (this.#current) await this.#workbench.update(status);
  }

  onKey(key, event) {
    if (!this.#current) return key === "u" && Boolean(undo());
    if (key !== "j" && key !== "k") return this.#workbench.onKey(key, event);
    const next = this.#rows[this.#rows.indexOf(this.#current) + (key === "j" ? 1 : -1)];
    if (next) this.#open(next);
    return true;
  }

  close() {
    removeEventListener("labelschange", this.#onChange);
    this.#status = null;
    this.#workbench.close();
    for (const row of this.#rows) row.close();
  }

  /** A list that was asked for before a verdict was saved would bring its row back. */
  #mayChange(askedAt = performance.now()) {
    return Boolean(this.#status) && quietFor(Math.max(this.#current ? PAUSE_MS : 0, performance.now() - askedAt));
  }

  async #reload() {
    const askedAt = performance.now();
    let queue;
    do queue = await this.#load(this.onlyKpi);
    while (queue?.suggesting && performance.now() - this.#openedAt < PATIENCE_MS);
    if (!queue || !this.#mayChange(askedAt)) return;
    this.#loadedAt = queue.suggesting ? -Infinity : performance.now();
    this.#unlisted = queue.total - queue.items.length;
    this.#merge(queue.items);
    if (!this.#current) this.#open(this.#rows[0]);
  }

  /** The row on show stays even if it is no longer asked: a key must never judge what has not been seen. */
  #merge(items) {
    const fresh = new Map(items.map((item) => [idOf(item), item]));
    const rows = [];
    for (const row of this.#rows) {
      row.item = fresh.get(row.id) ?? row.item;
      if (fresh.delete(row.id) || row === this.#current) rows.push(row);
      else row.close();
    }
    for (const item of fresh.values()) {
      const kpi = this.#kpiOf(item);
      if (kpi) rows.push(new Row(item, kpi, (row) => this.#open(row)));
    }
    const ahead = rows.splice(rows.indexOf(this.#current) + 1);
    this.#rows = [...rows, ...ahead.sort((a, b) => isQuestion(b.item) - isQuestion(a.item))];
  }

  #kpiOf(item) {
    return this.#status.kpis.find(({ name }) => name === item.kpi);
  }

  #open(row) {
    this.#current = row ?? null;
    refill(this.#empty, Boolean(row), () => !row && [el("h1", "Nothing to judge"), el("p.muted", "New alerts, and spans whose labels would help, appear here.")]);
    this.#workbench.element.hidden = !row;
    this.#showRows();
    if (!row) return;
    const { item } = row;
    const selection = { ...selectionOf(item), kpi: item.kpi, onVerdict: (kind) => this.#settle(row, kind) };
    this.#workbench.open(this.#status, this.#kpiOf(item) ?? row.kpi, () => seriesOf(item), selection).catch(report);
  }

  /** Takes a judged row off the list. Returns what puts it back, after an undo or a write that failed. */
  #settle(row, kind) {
    const place = this.#rows.indexOf(row);
    // Marking the incidents in a stretch is a step in reviewing it, not the end.
    if (place < 0 || (row.item.type === "review" && kind === "anomaly")) return null;
    this.#rows.splice(place, 1);
    row.close();
    this.#open(this.#rows[place] ?? this.#rows[0]);
    return (undone) => {
      if (!this.#status) return;
      let back = this.#rows.find(({ id }) => id === row.id);
      if (!back) this.#rows.splice(place, 0, (back = new Row(row.item, row.kpi, (each) => this.#open(each))));
      if (undone || !this.#current) this.#open(back);
      else this.#showRows();
    };
  }

  #showRows() {
    if (!this.#status) return;
    const rows = this.#rows;
    this.#total.textContent = count(rows.length + this.#unlisted, "item");
    refill(this.#list, rows.map(({ serial }) => serial), () => rows.map(({ element }) => element));
    const shared = sharedLabels(rows.map(({ item }) => item));
    for (const row of rows) row.show(row === this.#current, this.#kpiOf(row.item) ?? row.kpi, shared.get(row.item.kpi));
    if (this.#current === this.#scrolledTo) return;
    this.#scrolledTo = this.#current;
    const row = this.#current?.element;
    if (row && !this.#list.matches(":hover")) this.#list.scrollTop = row.offsetTop - row.offsetHeight;
  }
}

class Row {
  static #made = 0;
  serial = Row.#made++;
  #name = el("span");
  #tags = el("span.tags");
  #glance = new Glance((points) => this.#tag(isSilenced(this.item, points)));
  #button;

  constructor(item, kpi, onOpen) {
    Object.assign(this, { item, kpi, id: idOf(item) });
    this.#tag(false);
    const when = el("span.muted.small", period(item.start, item.end));
    const text = el("span.name", this.#name, item.type !== "review" && this.#glance.words, when);
    this.#button = el("button.row", { "data-id": this.id, onclick: () => onOpen(this) }, text, el("span.glance", this.#glance.chart, this.#tags));
    this.element = el("li", this.#button);
  }

  show(current, kpi, shared) {
    const { item } = this;
    // Once its KPI has learnt something, the row tells whether its alert would still be given.
    const { trained_at, effect, message } = kpi.training;
    const model = item.type === "alert" && message ? [trained_at, effect, message] : null;
    this.#glance.show(kpi, item, { tone: TYPES[item.type].tone === "bad" ? "bad" : "accent", model });
    const { labels } = subjectOf(item);
    const own = seriesName(Object.fromEntries(Object.entries(labels).filter(([name]) => !shared.has(name))), "");
    Object.assign(this.#button, { ariaCurrent: current ? "true" : null, title: seriesName(labels, "") });
    refill(this.#name, own, () => [el("b", item.kpi), " ", own]);
  }

  #tag(silenced) {
    const { title, tone } = TYPES[this.item.type];
    refill(this.#tags, silenced, () => (silenced ? silencedTag() : this.item.type !== "alert" && el(`span.tag.${tone}`, title)));
  }

  close() {
    this.#glance.close();
  }
}

/** For each KPI with several series in the list, the names of the labels that do not tell them apart. */
function sharedLabels(items) {
  const shared = new Map(items.map(({ kpi }) => [kpi, new Set()]));
  for (const [kpi, names] of shared) {
    const series = items.filter((item) => item.kpi === kpi && item.series).map((item) => item.series);
    if (series.every(({ id }) => id === series[0].id)) continue;
    for (const [name, value] of Object.entries(series[0].labels)) if (series.every(({ labels }) => labels[name] === value)) names.add(name);
  }
  return shared;
}

/** A fleet event opens on the series that it surprised most. */
async function seriesOf({ kpi, series, group, time }) {
  series ??= (await get("series", { kpi, match: pairs(group), time, limit: 1 })).series[0];
  if (!series) throw new Error(`${kpi} no longer has the series of this item`);
  return series;
}

function selectionOf({ type, start, end, time, reason, series, group }) {
  if (type === "fleet") return fleetSelection({ start, end, time, ...group });
  const common = { title: TYPES[type].title, start, end, match: series.labels };
  if (type === "review") return { ...common, reason: `${reason} Drag across any incidents in it, then mark it reviewed.` };
  return { ...common, time, reason, fired: type === "alert" };
}
