// One KPI: its series and their alerts in lists, beside the labelling tool. Review links from alerts land here.

import { get } from "./api.js";
import { healthBadge } from "./badges.js";
import { el, fill, latestOnly, meter, refill, report, toast } from "./dom.js";
import { MINUTE, count, number, score, seriesName } from "./format.js";
import { reviewLink } from "./links.js";
import { alertsPanel } from "./panels.js";
import { Workbench, overlaps } from "./workbench.js";

// A link's time is when its alert was evaluated, which may be some while after the flag fell.
const LINK_SLACK = 15 * MINUTE;
const MOST_ALERTS = 50;

export class SeriesView {
  #search = el("input", { type: "search", placeholder: "Search series", "aria-label": "Search series" });
  #heading = el("h2", "Series");
  #total = el("span.muted");
  #rows = el("ul.list");
  #seriesCard = el("section.card.side-list.series-list", el("div.card-head", this.#heading, this.#total), this.#search, this.#rows);
  #alertsCard = el("section.card.side-list.alert-list");
  #workbench = new Workbench([this.#seriesCard, this.#alertsCard], () => this.#showAlerts());
  #waiting = el("div.empty");
  #find = latestOnly((query) => get("series", { kpi: this.onlyKpi, ...query }));
  #found = [];
  #drivers = null;
  #listedAt = null;
  #status = null;
  #begun = false;
  #match;
  #time;
  element = el("div", this.#waiting, this.#workbench.element);

  constructor(query) {
    this.title = this.onlyKpi = query.get("kpi");
    this.#match = query.getAll("series").filter((pair) => pair.includes("="));
    this.#time = Number(query.get("time")) || null;
    this.#search.addEventListener("input", () => this.#list().catch(report));
  }

  async update(status) {
    this.#status = status;
    const [kpi] = status.kpis;
    if (!this.#begun) return this.#begin(kpi);
    await Promise.all([this.#workbench.update(status), this.#listedAt !== kpi.last_scored && this.#list()]);
  }

  onKey(key, event) {
    const { series, selection } = this.#workbench;
    if (!series || (key !== "j" && key !== "k")) return this.#workbench.onKey(key, event);
    const [alerts, from] = [this.#workbench.alerts, selection?.start ?? Infinity];
    const next = key === "j" ? alerts.findLast(({ start }) => start < from) : alerts.find(({ start }) => start > from);
    if (next) this.#workbench.show(next).catch(report);
    else toast(`There is no ${key === "j" ? "older" : "newer"} alert on this series`);
    return true;
  }

  close() {
    this.#workbench.close();
  }

  async #begin(kpi) {
    if (!kpi.series || !kpi.last_scored) {
      const detail = kpi.note || "Its series appear here once they are scored.";
      return refill(this.#waiting, kpi, () => [el("h1", kpi.name), healthBadge(kpi), el("p.muted", detail), el("code", kpi.query)]);
    }
    fill(this.#waiting, el("p.muted", "Scoring the history…"));
    const time = this.#time ?? (kpi.fleet_events.length ? kpi.last_scored : null);
    let found = await get("series", { kpi: kpi.name, match: this.#match, time });
    if (!found.total) {
      toast(`No series has ${this.#match.join(", ")} any more. This is another series of ${kpi.name}.`, { tone: "bad" });
      found = await get("series", { kpi: kpi.name });
    }
    if (this.#time && found.series[0].surprise) this.#drivers = found;
    await this.#open(found.series[0], this.#time);
    this.#begun = true;
    fill(this.#waiting);
    await this.#list();
  }

  async #open(series, time) {
    const [kpi] = this.#status.kpis;
    await this.#workbench.open(this.#status, kpi, () => series, () => {
      const when = Math.min(time ?? Infinity, kpi.last_scored);
      const near = { start: when - LINK_SLACK - 2 * kpi.step, end: when };
      const [alert, event] = [this.#workbench.alerts, this.#workbench.fleetEvents].map((all) => all.findLast((each) => overlaps(each, near)));
      const start = Math.floor(when / kpi.step) * kpi.step;
      return (this.#drivers && event) ?? alert ?? event ?? { title: time ? "Point" : "Latest point", start, end: start, time: start };
    });
    this.#showRows();
  }

  async #list() {
    const search = this.#search.value.trim();
    const ranked = !search && this.#drivers;
    this.#listedAt = this.#status.kpis[0].last_scored;
    const found = ranked || (await this.#find({ search }));
    if (!found) return;
    this.#heading.textContent = ranked ? "Most surprised then" : "Series";
    const total = count(found.total, "series", "series");
    this.#total.textContent = found.total > found.series.length ? `${found.series.length} of ${total}` : total;
    this.#seriesCard.hidden = this.#status.kpis[0].series < 2;
    this.#search.hidden = this.#status.kpis[0].series < 8;
    // Rows that changed places under the pointer would be hard to click.
    if (!this.#rows.matches(":hover") || search) this.#found = found.series;
    this.#showRows();
  }

  #showAlerts() {
    const bench = this.#workbench;
    const rows = bench.alerts.slice(-MOST_ALERTS).reverse().map((alert) => ({
      alert,
      current: alert.start === bench.selection?.start,
      verdicts: [...new Set(bench.verdictsOn(alert))],
      silenced: bench.isSilenced(alert),
    }));
    const list = this.#alertsCard.querySelector(".list");
    const scrolled = list?.scrollTop ?? 0;
    refill(this.#alertsCard, rows, () => alertsPanel(rows, (alert) => bench.show(alert).catch(report)));
    this.#alertsCard.querySelector(".list")?.scrollTo(0, scrolled);
  }

  #showRows() {
    const current = this.#workbench.series?.id;
    refill(this.#rows, [this.#found, current], () => this.#found.map((series) => el("li", this.#row(series, series.id === current))));
  }

  #row(series, current) {
    const time = this.#drivers && this.#time;
    const href = reviewLink(this.onlyKpi, series, time);
    const onclick = (event) => {
      if (event.ctrlKey || event.metaKey || event.shiftKey) return;
      event.preventDefault();
      history.replaceState(null, "", href);
      this.#open(series, time).catch(report);
    };
    const [share, figure] = series.surprise
      ? [series.surprise / this.#found[0].surprise, `${number(series.surprise, 2)}×`]
      : [series.score, score(series.score)];
    const name = el(`span.name.${series.flag ? "bad" : ""}`, seriesName(series.labels), series.flag && el("span.unseen", ", flagged"));
    const attributes = { href, onclick, "data-id": series.id, "aria-current": current && "true" };
    return el("a.row", attributes, name, meter(share, series.flag ? "bad" : ""), el("span.figure", figure));
  }
}
