// An incident's series on one time axis, in the order that they moved, and then what else happened.

import { el, refill } from "./dom.js";
import { DAY, HOUR, MINUTE, amount, clock, count, date, duration, sentence, seriesName } from "./format.js";
import { Glance, surroundings } from "./glance.js";
import { reviewLink } from "./links.js";

const MOST_LANES = 30;
const MOST_TICKS = 5;
const TICK_GAPS = [MINUTE, 2 * MINUTE, 5 * MINUTE, 10 * MINUTE, 15 * MINUTE, 30 * MINUTE, HOUR, 2 * HOUR, 3 * HOUR, 6 * HOUR, 12 * HOUR, DAY, 2 * DAY, 7 * DAY];

export class Timeline {
  #own = el("section.card.lanes.members");
  #others = el("section.card.lanes.coincident");
  #glances = new Map();
  element = [this.#own, this.#others];

  show(incident, status) {
    const kpis = new Map(status.kpis.map((kpi) => [kpi.name, kpi]));
    const [members, coincident] = [incident.members.slice(0, MOST_LANES), incident.coincident];
    const range = rangeOf(incident, kpis, status.time);
    const marks = incident.events.map(({ start }) => ({ start, end: start, colour: "changed", rule: true }));
    const kept = new Map();
    const lane = (item) => {
      const [id, kpi] = [JSON.stringify([incident.id, item.kpi, (item.series ?? item.group).id, item.start]), kpis.get(item.kpi)];
      // Another shard's series has no chart here.
      const glance = kpi && (this.#glances.get(id) ?? new Glance());
      glance?.show(kpi, item, { range, marks, buckets: 400, tone: item.flagged === false ? "warn" : "bad" });
      if (glance) kept.set(id, glance);
      return laneOf(item, incident, kpi, glance);
    };
    const [own, others] = [members.map(lane), coincident.map(lane)];
    for (const [id, glance] of this.#glances) if (!kept.has(id)) glance.close();
    this.#glances = kept;
    const more = incident.series - members.length;
    refill(this.#own, [incident.id, members, range], () => [
      el("div.card-head", el("h2", "Its series"), el("span.muted", "In the order that they moved")),
      own.map((build) => build()),
      axis(range),
      more > 0 && el("p.muted.small", `And ${count(more, "more series", "more series")}.`),
    ]);
    refill(this.#others, [incident.id, coincident, incident.events, range], () => [
      el("div.card-head", el("h2", "What else moved"), el("span.muted", "Coincidence in time, which need not be the cause")),
      incident.events.map((event) => eventLane(event, incident)),
      others.map((build) => build()),
      others.length ? axis(range) : el("p.muted.small", "No other series was flagged at that time."),
    ]);
  }

  close() {
    for (const glance of this.#glances.values()) glance.close();
  }
}

/** In whole minutes, so that the charts are not loaded again at each poll. */
function rangeOf(incident, kpis, now) {
  const step = Math.max(MINUTE, ...incident.members.map(({ kpi }) => kpis.get(kpi)?.step ?? 0));
  const { start, end } = surroundings(incident, step);
  const earliest = Math.min(start, ...incident.events.map((event) => Math.max(event.start, incident.start - HOUR) - 2 * step));
  return { start: earliest, end: Math.min(end, Math.ceil(now / MINUTE) * MINUTE) };
}

function laneOf(item, incident, kpi, glance) {
  const subject = item.series ?? item.group;
  const figures = item.value != null && `${amount(item.value, kpi?.unit)}, usually ${amount(item.expected, kpi?.unit)}`;
  const note = item.group ? "A fleet event" : item.flagged === false ? "Moved, without flagging alone" : sentence(item.reason ?? "");
  const href = kpi && reviewLink(item.kpi, subject, item.time);
  return () => {
    const name = el("span", el("b", item.kpi), " ", seriesName(subject.labels, ""));
    const text = el("span.name", name, figures ? el("span", figures) : glance?.words, el("span.muted.small", note));
    return el("a.row.lane", { href, "data-id": href }, when(item, incident), text, glance?.chart ?? el("span.muted.small", "Scored by another shard"));
  };
}

function eventLane(event, incident) {
  const text = el("span.name", el("i.swatch.event"), event.text, el("span.muted.small", `Grafana annotation: ${event.tags.join(", ")}`));
  return el("div.row.lane.event", when(event, incident), text);
}

function when({ start }, incident) {
  const after = start - incident.start;
  return el("span.when", clock(start), after !== 0 && el("span.muted.small", `${after < 0 ? "−" : "+"}${duration(Math.abs(after))}`));
}

function axis({ start, end }) {
  const gap = TICK_GAPS.find((each) => (end - start) / each <= MOST_TICKS) ?? end - start;
  const offset = MINUTE * new Date(1000 * start).getTimezoneOffset();
  const ticks = [];
  for (let time = Math.ceil((start - offset) / gap) * gap + offset; time <= end; time += gap) {
    ticks.push(el("span", gap < DAY ? clock(time) : date(time)));
    ticks.at(-1).style.left = `${(100 * (time - start)) / (end - start)}%`;
  }
  return el("div.lane.axis", { "aria-hidden": "true" }, el("div.ticks.muted", ticks));
}
