// A card that lists series and events in order of time. Each series has a chart, and all charts show the same range.

import { el, refill } from "./dom.js";
import { HOUR, MINUTE, amount, clock, clockSeconds, date, duration, sentence, seriesName } from "./format.js";
import { Glance, surroundings } from "./glance.js";
import { LaneChart } from "./incident-chart.js";
import { reviewLink } from "./links.js";
import { shortName } from "./names.js";

export const EVENT_SOURCES = { api: "Posted to the sidecar", metrics: "Found in metrics", grafana: "Grafana annotation" };

export class Lanes {
  #glances = new Map();

  constructor(name) {
    this.element = el(`section.card.lanes.${name}`);
  }

  /**
   * `items` are series, fleet anomalies and events. `frame` is what all cards of a view share, from `frameOf`.
   * `head` and `foot` are texts. A chart loads only once it is on screen, so hundreds of lanes cost little.
   */
  show(items, frame, { title, head, foot }) {
    const { kpis, range, marks } = frame;
    const kept = new Map();
    const lanes = items.toSorted((a, b) => a.start - b.start).map((item) => {
      if (!item.kpi) return () => eventLane(item, frame);
      const [id, kpi] = [JSON.stringify([frame.id, item.kpi, (item.series ?? item.group).id, item.type && item.start]), kpis.get(item.kpi)];
      // A series that another shard scores has no chart here.
      const glance = kpi && (this.#glances.get(id) ?? new Glance(null, new LaneChart(kpi.unit)));
      glance?.show(kpi, item, { range, marks, buckets: 400, words: !("peak" in item), tone: item.flagged === false ? "warn" : "bad" });
      if (glance) kept.set(id, glance);
      return () => seriesLane(item, frame, kpi, glance);
    });
    for (const [id, glance] of this.#glances) if (!kept.has(id)) glance.close();
    this.#glances = kept;
    refill(this.element, [frame.id, frame.origin, items, foot], () => [
      el("div.card-head", el("h2", title), el("span.muted", head)),
      lanes.map((build) => build()),
      foot && el("p.muted.small", foot),
    ]);
  }

  close() {
    for (const glance of this.#glances.values()) glance.close();
  }
}

/** The range of the charts around `subject`, an incident or a span. Times are given from `origin`, when its first series moved. */
export function frameOf(subject, series, status) {
  const kpis = new Map(status.kpis.map((kpi) => [kpi.name, kpi]));
  const origin = series.length ? Math.min(...series.map(({ start }) => start)) : subject.start;
  const step = Math.max(1, ...series.map(({ kpi }) => kpis.get(kpi)?.step ?? MINUTE));
  const { start, end } = surroundings({ start: Math.min(origin, subject.start), end: subject.end }, step);
  const earliest = Math.min(start, ...subject.events.map((event) => Math.max(event.start, origin - HOUR) - 2 * step));
  // The range moves in whole steps, so that the charts are not loaded again at each poll.
  const range = { start: earliest, end: Math.min(end, Math.ceil(status.time / step) * step) };
  const marks = subject.events.map((event) => ({ start: event.start, colour: "changed", rule: true }));
  return { id: subject.id ?? subject.start, kpis, origin, range, marks };
}

/** Two lines, such as "Peak 98%, usually 31%" and "Now 97%". */
function figures({ peak, expected, present }, unit) {
  const usual = expected != null ? `, usually ${amount(expected, unit)}` : "";
  const farthest = peak == null ? "No data" : `${peak < expected ? "Low" : "Peak"} ${amount(peak, unit)}`;
  return [el("span", `${farthest}${usual}`), present != null && el("span", `Now ${amount(present, unit)}`)];
}

function seriesLane(item, frame, kpi, glance) {
  const subject = item.series ?? item.group;
  const note = item.group ? "A fleet anomaly" : item.flagged === false ? "Moved without flagging" : sentence(item.reason || "flagged");
  const href = kpi && reviewLink(item.kpi, subject, item.time);
  const name = el("span", { title: seriesName(subject.labels, "") }, el("b", item.kpi), " ", shortName(item.kpi, subject.labels));
  const text = el("span.name", name, "peak" in item ? figures(item, kpi?.unit) : glance?.words, el("span.muted.small", note));
  return el("a.row.lane", { href, "data-id": href }, when(item, frame), text, glance?.chart ?? el("span.muted.small", "Scored by another shard"));
}

function eventLane(event, frame) {
  const about = event.tags.length ? event.tags.join(", ") : seriesName(event.match, "");
  const text = el("span.name", el("i.swatch.event"), event.text, el("span.muted.small", [EVENT_SOURCES[event.source], about].filter(Boolean).join(": ")));
  return el("div.row.lane.event", when(event, frame), text);
}

function when({ start }, { origin }) {
  const after = start - origin;
  const day = date(start) !== date(origin) && el("span.small", date(start));
  return el("span.when", { title: clockSeconds(start) }, day, clock(start), after !== 0 && el("span.muted.small", `${after < 0 ? "−" : "+"}${duration(Math.abs(after))}`));
}
