// Unjudged alerts and suggested spans. A verdict takes one off the list and shows the next.

import { get } from "./api.js";
import { silencedTag } from "./badges.js";
import { el, latestOnly, refill, report } from "./dom.js";
import { count, period, seriesName } from "./format.js";
import { undo } from "./labelling.js";
import { pairs } from "./links.js";
import { Workbench, fleetSelection } from "./workbench.js";

const RELOAD_MS = 15000;
const TYPES = {
  alert: { title: "Alert", tone: "bad" },
  fleet: { title: "Fleet event", tone: "bad" },
  doubt: { title: "Anomaly or not?", tone: "busy" },
  review: { title: "Worth a review", tone: "busy" },
};

const idOf = (item) => JSON.stringify([item.type, item.kpi, (item.series ?? item.group).id, item.start]);

export class QueueView {
  title = "Queue";
  #total = el("span.muted");
  #rows = el("ul.list");
  #workbench = new Workbench(el("section.card.side-list", el("div.card-head", el("h2", "To judge"), this.#total), this.#rows), () => this.#showRows());
  #empty = el("div.empty", { hidden: true }, el("h1", "Nothing to judge"), el("p.muted", "New alerts, and spans whose labels would help, appear here."));
  #load = latestOnly((kpi) => get("queue", { kpi }));
  #items = [];
  #current = null;
  #scrolledTo = null;
  #loadedAt = -Infinity;
  #status = null;
  #onChange = (event) => this.#reload(event.detail).catch(report);
  element = el("div", this.#empty, this.#workbench.element);

  constructor(query) {
    this.onlyKpi = query.get("kpi");
    addEventListener("labelschange", this.#onChange);
  }

  async update(status) {
    this.#status = status;
    if (performance.now() - this.#loadedAt > RELOAD_MS) await this.#reload();
    if (this.#current) await this.#workbench.update(status);
  }

  onKey(key, event) {
    if (!this.#current) return key === "u" && Boolean(undo());
    if (key !== "j" && key !== "k") return this.#workbench.onKey(key, event);
    const next = this.#items[this.#place(this.#current) + (key === "j" ? 1 : -1)];
    if (next) this.#open(next).catch(report);
    return true;
  }

  close() {
    removeEventListener("labelschange", this.#onChange);
    this.#workbench.close();
  }

  #place(item, items = this.#items) {
    return item ? items.findIndex((each) => idOf(each) === idOf(item)) : -1;
  }

  /** Only the reader's own change moves on to another item: a key must never judge what they have not seen. */
  async #reload(change = null) {
    this.#loadedAt = performance.now();
    const queue = await this.#load(this.onlyKpi);
    if (!queue) return;
    if (queue.suggesting) this.#loadedAt = -Infinity;
    const before = this.#items;
    this.#items = queue.items;
    this.#total.textContent = count(queue.total, "item");
    const returned = change?.undone && queue.items.find((item) => this.#place(item, before) < 0);
    const settled = !this.#current || (change && this.#place(this.#current) < 0);
    const following = () => before.slice(this.#place(this.#current, before) + 1).find((item) => this.#place(item) >= 0);
    if (returned) await this.#open(returned);
    else if (settled) await this.#open(following() ?? queue.items[0]);
    else this.#showRows();
  }

  async #open(item) {
    this.#current = item ?? null;
    this.#empty.hidden = Boolean(item);
    this.#workbench.element.hidden = !item;
    this.#showRows();
    if (!item) return;
    const kpi = this.#status.kpis.find(({ name }) => name === item.kpi);
    const series = item.series ?? (await get("series", { kpi: item.kpi, match: pairs(item.group), time: item.time })).series[0];
    if (item !== this.#current) return;
    if (!kpi || !series) throw new Error(`${item.kpi} no longer has the series of this item`);
    await this.#workbench.open(this.#status, kpi, series, () => selectionOf(item));
  }

  #showRows() {
    const current = this.#current && idOf(this.#current);
    const rows = this.#items.map((item) => ({ item, current: idOf(item) === current, silenced: this.#isSilenced(item) }));
    refill(this.#rows, rows, () => rows.map((row) => el("li", this.#row(row))));
    if (current === this.#scrolledTo) return;
    this.#scrolledTo = current;
    const row = this.#rows.querySelector("[aria-current]");
    if (row && !this.#rows.matches(":hover")) this.#rows.scrollTop = row.offsetTop - 1.5 * row.offsetHeight;
  }

  /** Known only for the series on show, as it takes a replay. */
  #isSilenced(item) {
    const { kpi, series } = this.#workbench;
    return item.type === "alert" && item.kpi === kpi?.name && item.series.id === series.id && this.#workbench.isSilenced(item);
  }

  #row({ item, current, silenced }) {
    const { title, tone } = TYPES[item.type];
    return el(
      "button.row",
      { "data-id": idOf(item), "aria-current": current && "true", onclick: () => this.#open(item).catch(report) },
      el("span.name", el("span", el("b", item.kpi), " ", seriesName((item.series ?? item.group).labels, "")), el("span.muted.small", period(item.start, item.end))),
      item.type !== "alert" && el(`span.tag.${tone}`, title),
      silenced && silencedTag(),
    );
  }
}

function selectionOf({ type, start, end, time, reason, group }) {
  const common = { title: TYPES[type].title, start, end };
  if (type === "fleet") return fleetSelection({ start, end, time }, group.labels);
  if (type === "review") return { ...common, reason: `${reason} Drag across any incidents in it, then mark it reviewed.` };
  return { ...common, time, reason, fired: type === "alert" };
}
