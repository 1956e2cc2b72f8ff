// One KPI: lists of its series and their alerts, beside the labelling tool. Links from alerts open this view.

import { get } from "./api.js";
import { healthBadge } from "./badges.js";
import { el, fill, latestOnly, meter, refill, report, toast } from "./dom.js";
import { MINUTE, count, number, score, seriesName } from "./format.js";
import { reviewLink } from "./links.js";
import { shortName } from "./names.js";
import { alertsPanel } from "./panels.js";
import { overlaps } from "./selection.js";
import { ShadowCard } from "./shadow.js";
import { change, state } from "./state.js";
import { Workbench } from "./workbench.js";

// A link's time is when its alert was evaluated, which may be a while after the flag fell.
const LINK_SLACK = 15 * MINUTE;
const MOST_ALERTS = 50;
const FEWEST_TO_SEARCH = 8;
const LATEST = "Latest point";

export class SeriesView {
  #search = el("input", { type: "search", placeholder: 'Search series: text or pod="x"', "aria-label": "Search series", autocapitalize: "off", spellcheck: "false" });
  #heading = el("h2", "Series");
  #total = el("span.muted");
  #rows = el("ul.list");
  #seriesCard = el("section.card.side-list.series-list", el("div.card-head", this.#heading, this.#total), this.#search, this.#rows);
  #alertsCard = el("section.card.side-list.alert-list");
  #shadow = new ShadowCard();
  #workbench = new Workbench([this.#seriesCard, this.#alertsCard, this.#shadow.element]);
  #waiting = el("div.empty");
  #find = latestOnly((query) => get("series", { kpi: this.onlyKpi, ...query }));
  #found = [];
  #drivers = null;
  #listedAt = null;
  #beginning = null;
  #closed = false;
  #match;
  #time;
  element = el("div", this.#waiting, this.#workbench.element);

  constructor(query) {
    this.title = this.onlyKpi = query.get("kpi");
    this.#match = query.getAll("series").filter((pair) => pair.includes("="));
    this.#time = Number(query.get("time")) || null;
    this.#search.value = query.get("search") ?? "";
    this.#search.addEventListener("input", () => this.#searchFor());
    this.#search.addEventListener("keydown", ({ key }) => key === "Enter" && this.#searchFor().then(() => this.#found[0] && this.#choose(this.#found[0])));
  }

  get #kpi() {
    return state.kpis.get(this.onlyKpi);
  }

  async update() {
    const kpi = this.#kpi;
    if (this.#workbench.series) return Promise.all([this.#workbench.update(), this.#shadow.update(kpi), this.#listedAt !== kpi.last_scored && this.#list()]);
    this.#beginning ??= this.#begin(kpi).finally(() => (this.#beginning = null));
    return this.#beginning;
  }

  onKey(key) {
    if (key !== "j" && key !== "k") return this.#workbench.onKey(key);
    if (!this.#workbench.isReady) return true;
    const [alerts, from] = [this.#workbench.alerts, state.selection?.start ?? Infinity];
    const next = key === "j" ? alerts.findLast(({ start }) => start < from) : alerts.find(({ start }) => start > from);
    if (next) this.#workbench.show(next).catch(report);
    else toast(`There is no ${key === "j" ? "older" : "newer"} alert on this series`);
    return true;
  }

  render() {
    const current = this.#workbench.series?.id;
    const rows = () => (this.#found.length ? this.#found.map((series) => el("li", this.#row(series, series.id === current))) : el("li.muted.small.row", "No series fits this search."));
    refill(this.#rows, [this.#found, current, this.#kpi?.named_by], rows);
    this.#workbench.render();
    if (this.#workbench.isReady) this.#showAlerts();
  }

  close() {
    this.#closed = true;
    this.#workbench.close();
  }

  async #begin(kpi) {
    if (!kpi.series || !kpi.last_scored) {
      const detail = kpi.note || "Its series appear here once they are scored.";
      return refill(this.#waiting, kpi, () => [el("h1", kpi.name), healthBadge(kpi), el("p.muted", detail), el("code", kpi.query)]);
    }
    fill(this.#waiting, el("p.muted", "Scoring the history…"));
    const time = this.#time ?? (kpi.fleet_events.length ? kpi.last_scored : null);
    let found = await get("series", { kpi: kpi.name, match: this.#match, search: this.#search.value, time });
    if (!found.total) {
      toast(`No series has ${this.#match.join(", ") || this.#search.value} any more. This is another series of ${kpi.name}.`, { tone: "bad" });
      found = await get("series", { kpi: kpi.name });
    }
    if (this.#closed) return;
    if (this.#time && found.series[0].surprise) this.#drivers = found;
    await Promise.all([this.#list(), this.#open(found.series[0], this.#time), this.#shadow.update(kpi)]);
  }

  /** Selects the alert or fleet anomaly at `time`, or else that point. With no `time`, it is the present. */
  #open(series, time, range = null) {
    const kpi = this.#kpi;
    const select = () => {
      fill(this.#waiting);
      const when = Math.min(time ?? Infinity, kpi.last_scored);
      const near = { start: when - (range && time ? 0 : LINK_SLACK) - 2 * kpi.step, end: when };
      const [alert, event] = [this.#workbench.alerts, this.#workbench.fleetEvents].map((all) => all.findLast((each) => overlaps(each, near)));
      const start = Math.floor(when / kpi.step) * kpi.step;
      return (this.#drivers && event) ?? alert ?? event ?? this.#workbench.span(time ? "Point" : LATEST, { start, end: start, time: start });
    };
    return this.#workbench.open(kpi.name, () => series, select, range);
  }

  /** Turns to another series and stays at the same time, so that series can be compared. */
  #choose(series) {
    const [{ range, isReady }, { selection }] = [this.#workbench, state];
    if (isReady) {
      const inView = selection && overlaps(selection, range);
      const atPresent = range.end >= this.#kpi.last_scored && (!inView || selection.title === LATEST);
      this.#time = atPresent ? null : Math.round(inView ? (selection.time ?? selection.start) : (range.start + range.end) / 2);
    }
    history.replaceState(null, "", reviewLink(this.onlyKpi, series, this.#time));
    this.#open(series, this.#time, this.#workbench.series && range).catch(report);
    this.#seriesCard.classList.remove("searching");
    this.#search.blur();
    this.#workbench.scrollIntoView();
  }

  #searchFor() {
    this.#seriesCard.classList.toggle("searching", Boolean(this.#search.value.trim()));
    return this.#list(true).catch(report);
  }

  async #list(asked = false) {
    const search = this.#search.value.trim();
    const ranked = !search && this.#drivers;
    this.#listedAt = this.#kpi.last_scored;
    const found = ranked || (await this.#find({ search }));
    if (!found) return;
    this.#heading.textContent = ranked ? "Moved most at that time" : "Series";
    const total = count(found.total, "series", "series");
    this.#total.textContent = found.total > found.series.length ? `${found.series.length} of ${total}` : total;
    this.#seriesCard.hidden = this.#kpi.series < 2;
    this.#search.hidden = this.#kpi.series < FEWEST_TO_SEARCH && !search;
    // Rows that changed places under the pointer would be hard to click.
    if (asked || search || !this.#found.length || !this.#rows.matches(":hover")) this.#found = found.series;
    change();
  }

  #showAlerts() {
    const bench = this.#workbench;
    const rows = bench.alerts.slice(-MOST_ALERTS).reverse().map((alert) => ({
      alert,
      current: alert.start === state.selection?.start,
      verdicts: bench.verdictsOn(alert),
      silenced: bench.isSilenced(alert),
    }));
    const select = (alert) => {
      if (bench.isReady) bench.show(alert).catch(report);
      bench.scrollIntoView();
    };
    const scrolled = this.#alertsCard.querySelector(".list")?.scrollTop ?? 0;
    refill(this.#alertsCard, rows, () => alertsPanel(rows, select));
    this.#alertsCard.querySelector(".list")?.scrollTo(0, scrolled);
  }

  #row(series, current) {
    const onclick = (event) => {
      if (event.ctrlKey || event.metaKey || event.shiftKey) return;
      event.preventDefault();
      this.#choose(series);
    };
    const [share, figure] = series.surprise
      ? [series.surprise / this.#found[0].surprise, `${number(series.surprise, 2)}×`]
      : [series.score, score(series.score)];
    const name = el(`span.name.series-name.${series.flag ? "bad" : ""}`, shortName(this.onlyKpi, series.labels, "no labels"), series.flag && el("span.unseen", ", flagged"));
    const href = reviewLink(this.onlyKpi, series, this.#time);
    const attributes = { href, onclick, title: seriesName(series.labels, ""), "data-id": series.id, "aria-current": current && "true" };
    return el("a.row", attributes, name, meter(share, series.flag ? "bad" : ""), el("span.figure", figure));
  }
}
