// The incidents and flags of the present, and a card for each KPI.

import { get } from "./api.js";
import { accuracyNote, healthBadge, heldBackTag, incidentBadge, isFaulty, isFlagged, note, roleTag, shadowBadge, shadowTag, trainingBadge } from "./badges.js";
import { el, latestOnly, meter, refill, report } from "./dom.js";
import { HOUR, amount, clock, clockSeconds, count, duration, number, percent, score, seriesName } from "./format.js";
import { incidentLink, reviewLink } from "./links.js";
import { shortName } from "./names.js";
import { summary } from "./shadow.js";
import { Sparkline } from "./sparkline.js";

const MOST_CARDS = 60;
const MOST_FLAGGED = 12;
const SPARK_POINTS = 720;

export class Overview {
  title = "Overview";
  #headline = el("div.headline");
  #now = el("section.now", { "aria-label": "Flagged now" });
  #filter = el("input", { type: "search", placeholder: "Filter by KPI or series label", "aria-label": "Filter KPIs", autocapitalize: "off", spellcheck: "false" });
  #search = latestOnly((text) => (text ? get("search", { text }) : Promise.resolve({ kpis: [] })));
  #hits = new Map(); // the series that fit the filter, by KPI
  #hitList = el("section.card.hits", { "aria-label": "Series that fit the filter" });
  #grid = el("div.grid");
  #more = el("p.muted");
  #cards = new Map();
  #status = null;
  element = el(
    "div.overview",
    this.#headline,
    this.#now,
    el("div.section-head", el("h2", "KPIs"), this.#filter),
    this.#hitList,
    this.#grid,
    this.#more,
  );

  constructor() {
    this.#filter.addEventListener("input", () => this.#status && this.#applyFilter().catch(report));
  }

  update(status) {
    this.#status = status;
    const flagged = status.kpis.filter(isFlagged);
    const lines = headline(status, flagged);
    refill(this.#headline, lines, () => [el("h1", lines[0]), el("p.muted", lines[1])]);
    const incidents = (status.incidents ?? []).toSorted((a, b) => b.paged - a.paged);
    refill(this.#now, [incidents, flagged], () => [incidents.slice(0, MOST_FLAGGED).map(incidentCard), flagged.slice(0, MOST_FLAGGED).map(flagCards)]);
    this.#showCards();
  }

  close() {
    for (const card of this.#cards.values()) card.close();
  }

  async #applyFilter() {
    const text = this.#filter.value.trim();
    const found = await this.#search(text);
    if (!found) return;
    this.#hits = new Map(found.kpis.map((kpi) => [kpi.name, kpi]));
    refill(this.#hitList, [text, found], () => found.kpis.slice(0, MOST_FLAGGED).map((kpi) => hitRows(kpi, text)));
    this.#showCards();
  }

  #showCards() {
    const wanted = this.#filter.value.trim().toLowerCase();
    const found = this.#status.kpis
      .filter((kpi) => this.#hits.has(kpi.name) || `${kpi.name} ${seriesName(kpi.labels, "")}`.toLowerCase().includes(wanted))
      .sort((a, b) => isFlagged(b) - isFlagged(a) || isFaulty(b) - isFaulty(a));
    const shown = found.slice(0, MOST_CARDS);
    const cards = new Map(shown.map((kpi) => [kpi.name, this.#cards.get(kpi.name) ?? new Card(kpi.name)]));
    for (const [name, card] of this.#cards) if (!cards.has(name)) card.close();
    this.#cards = cards;
    refill(this.#grid, [...cards.keys()], () => [...cards.values()].map((card) => card.element));
    for (const kpi of shown) cards.get(kpi.name).update(kpi, this.#hits.has(kpi.name) ? this.#filter.value.trim() : null);
    const hidden = found.length - shown.length;
    this.#more.textContent = hidden ? `Use the filter to find the other ${count(hidden, "KPI")}.` : found.length ? "" : wanted ? "No KPI or series fits this filter." : "No KPI is configured.";
  }
}

function hitRows({ name, total, series }, text) {
  const row = (href, words, title) => el("a.row", { href, title, "data-id": href }, el("span.name.series-name", el("b", name), " ", words));
  const rows = series.map((each) => row(reviewLink(name, each), shortName(name, each.labels), seriesName(each.labels, "")));
  return [rows, total > series.length && row(reviewLink(name, null, null, text), `and ${total - series.length} more…`)];
}

function headline({ kpis, incidents }, flagged) {
  const firing = (incidents ?? []).filter(({ shadow }) => !shadow).length;
  const shadowed = kpis.filter(({ shadow }) => shadow).length;
  const faulty = kpis.filter(isFaulty).length;
  const series = kpis.reduce((sum, kpi) => sum + kpi.series, 0);
  const scored = Math.max(...kpis.map((kpi) => kpi.last_scored ?? 0));
  const reading = kpis.filter((kpi) => kpi.backfill_progress < 1 && !isFaulty(kpi)).length;
  const starting = !faulty && !scored && kpis.length > 0;
  const facts = [
    `${count(kpis.length, "KPI")} with ${count(series, "series", "series")}`,
    faulty && `${faulty} with a fault`,
    shadowed && `${shadowed} in shadow mode`,
    scored > 0 && `scored up to ${clockSeconds(scored)}`,
    reading > 0 && `${reading} still reading history`,
  ];
  const calm = kpis.some((kpi) => kpi.fresh) ? "Nothing is flagged" : "Nothing is being scored";
  const title = flagged.length ? `${count(flagged.length, "KPI is", "KPIs are")} flagged` : starting ? "Starting up" : calm;
  return [firing ? `${count(firing, "incident is", "incidents are")} firing` : title, facts.filter(Boolean).join(" · ")];
}

function incidentCard(incident) {
  const href = incidentLink(incident);
  const summary = `${incident.kpis.join(", ")} · since ${clock(incident.start)}`;
  return el("a.card.incident", { href, "data-id": href }, el("h2", incident.group), incidentBadge(incident), heldBackTag(incident), el("span.muted", summary), el("span.link", "See what moved"));
}

function flagCards(kpi) {
  if (kpi.fleet_events.length) return kpi.fleet_events.map((event) => fleetCard(kpi, event));
  const flagged = kpi.top_series.filter((series) => series.flag);
  const rows = flagged.map((series) =>
    seriesRow(kpi, series, departure(series, kpi.unit), series.score, score(series.score)),
  );
  const rest = kpi.flagged - flagged.length;
  return flagCard(kpi, `${kpi.flagged} of ${count(kpi.series, "series", "series")}`, rows, rest > 0 && `and ${rest} more`);
}

/** A share says little once it is large, or where the sign changes. */
function departure({ value, expected }, unit) {
  if (value == null) return "no data";
  const share = value / expected - 1;
  const telling = expected > 0 && share >= -1 && Math.abs(share) >= 0.01 && share < 2;
  return telling ? `${amount(value, unit)}, ${percent(Math.abs(share))} ${share < 0 ? "below" : "above"} expected` : `${amount(value, unit)}, expected ${amount(expected, unit)}`;
}

function fleetCard(kpi, event) {
  const drivers = event.drivers.slice(0, 5);
  const rows = drivers.map((series) =>
    seriesRow(kpi, series, `${number(series.surprise, 2)} times its usual noise`, series.surprise / drivers[0].surprise),
  );
  const group = seriesName(event.labels, "");
  const size = count(event.series, "series", "series");
  return flagCard(kpi, `Fleet anomaly across ${size}${group && ` of ${group}`}, driven by`, rows);
}

function flagCard(kpi, summary, rows, rest) {
  const head = el("div.flagged-head", el("h2", kpi.name), el("span.muted", summary), kpi.shadow && shadowTag());
  return el("article.card.flagged", head, rows, rest && el("a.rest", { href: reviewLink(kpi.name) }, rest));
}

function seriesRow(kpi, series, words, share, figure) {
  const href = reviewLink(kpi.name, series);
  const name = el("span.name.series-name", { title: seriesName(series.labels, "") }, shortName(kpi.name, series.labels, "the only series"));
  return el("a.row", { href, "data-id": href }, name, el("span.muted.words", words), meter(share, "bad"), figure && el("span.figure", figure));
}

class Card {
  #head = el("div.card-head");
  #foot = el("div.card-foot");
  #shadow = el("p.muted.small");
  #sparkline = new Sparkline();
  #seriesId = null;
  #drawn = null;

  constructor(name) {
    this.element = el("a.card.kpi", { href: reviewLink(name), "data-id": name }, this.#head, this.#sparkline.element, this.#foot, this.#shadow);
  }

  /** `search` is the filter's text, if some of the KPI's series fit it. */
  update(kpi, search) {
    this.element.href = reviewLink(kpi.name, null, null, search);
    this.#shadow.hidden = !kpi.shadow;
    const { top_series, last_scored, ...shown } = kpi;
    refill(this.#head, shown, () => [el("h3", { title: kpi.name }, kpi.name), trainingBadge(kpi) || healthBadge(kpi)]);
    refill(this.#foot, shown, () => [
      el("span.muted", roleTag(kpi), ` ${count(kpi.series, "series", "series")} · every ${duration(kpi.step)}`),
      accuracyNote(kpi),
      note(kpi),
    ]);
    this.#draw(kpi).catch(() => (this.#seriesId = null)); // the series has gone: take another next time
  }

  close() {
    this.#sparkline.close();
  }

  /** The highest score passes from one quiet series to another, so only a flag changes the one shown. */
  async #draw(kpi) {
    const [top] = kpi.top_series;
    if (!top || !kpi.last_scored || this.#drawn === kpi.last_scored) return;
    if (top.flag || !this.#seriesId) this.#seriesId = top.id;
    this.#drawn = kpi.last_scored;
    const range = { start: kpi.last_scored - Math.max(6 * HOUR, SPARK_POINTS * kpi.step), end: kpi.last_scored };
    const points = await get("points", { kpi: kpi.name, series: this.#seriesId, ...range, buckets: 180, scores: false });
    range.start = Math.min(Math.max(range.start, points.start), range.end - kpi.step); // a young series fills the card
    this.#sparkline.show(points, range, { line: isFlagged(kpi) ? "bad" : "line" });
    const pages = kpi.shadow && (await get("shadow", { kpi: kpi.name, limit: 1 }));
    if (pages) refill(this.#shadow, summary(pages), () => [shadowBadge(kpi), ` It would have paged ${summary(pages)}.`]);
  }
}
