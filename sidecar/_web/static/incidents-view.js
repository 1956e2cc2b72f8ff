// One incident, with where to look first, its series and a verdict, beside the list of all. Links from notifications land here.

import { get } from "./api.js";
import { incidentBadge } from "./badges.js";
import { el, latestOnly, refill, report } from "./dom.js";
import { MINUTE, count, duration, moment, period } from "./format.js";
import { Lanes, frameOf } from "./incident-lanes.js";
import { IncidentList } from "./incident-list.js";
import { copy, incidentMarkdown } from "./incident-markdown.js";
import { ZONE, suspectsCard } from "./incident-suspects.js";
import { KINDS, clearIncident, incidentVerdicts, judgeIncident } from "./labelling.js";
import { incidentLink, investigationLink } from "./links.js";
import { annotations, verdictButtons } from "./panels.js";

const VERDICTS = KINDS.filter(({ kind }) => kind !== "reviewed");
// A notification's link has the time at which Prometheus last evaluated the alert, which may be after the incident's end.
const LINK_SLACK = 15 * MINUTE;

export class IncidentsView {
  title = "Incidents";
  #head = el("header.review-head");
  #suspects = el("section.card.look-first");
  #own = new Lanes("members");
  #others = new Lanes("coincident");
  #verdict = el("section.card.why", { "aria-label": "Verdict" });
  #message = el("div.empty");
  #cards = [this.#head, this.#suspects, this.#own.element, this.#others.element, this.#verdict];
  #load = latestOnly((id) => get("incident", { id, zone: ZONE }));
  #list;
  #current = null; // the incident whose heading is on screen; verdicts are about this one
  #whole = null; // the same incident with its series, once they have loaded
  #status = null;
  #link; // what the address asks for, until that is found or the user chooses another incident

  constructor(query) {
    const groups = query.getAll("group");
    const asked = groups.length > 0 || query.has("time");
    this.#link = asked ? { groups, time: query.get("time") ? Number(query.get("time")) : null } : null;
    this.#list = new IncidentList((incident) => this.#choose(incident, true));
    const wide = el("div.wide", this.#message, this.#suspects, this.#own.element, this.#others.element);
    this.element = el("div.review.incidents", { hidden: true }, this.#head, wide, el("div.narrow", this.#verdict, this.#list.element));
  }

  async update(status) {
    this.#status = status;
    this.#list.offerKpis(status.kpis.map(({ name }) => name));
    const link = this.#link;
    const [nearest] = await Promise.all([link && findLinked(link), this.#list.refresh()]);
    const { incidents, isFiltered } = this.#list;
    if (link && link === this.#link && nearest && fits(link, nearest)) [this.#link, this.#current] = [null, nearest];
    const current = incidents.find(({ id }) => id === this.#current?.id) ?? this.#current ?? (this.#link || isFiltered ? null : incidents[0]);
    this.element.hidden = false;
    this.#list.element.hidden = !incidents.length && !isFiltered && !current;
    if (current) return this.#open(current);
    for (const card of this.#cards) card.hidden = true;
    refill(this.#message, [this.#link, nearest?.id], () => (this.#link ? noSuchIncident(this.#link, nearest) : noIncidents(status)));
  }

  onKey(key) {
    const kind = VERDICTS.find((each) => each.key === key)?.kind;
    const step = { j: 1, k: -1 }[key];
    if (step) this.#step(step).catch(report);
    else if (this.#current && kind) this.#judge(kind);
    else if (this.#current && key === "x") this.#judge(null);
    return Boolean(kind || step || key === "x");
  }

  render() {
    const incident = this.#current;
    this.#list.render(incident?.id);
    if (!incident) return;
    const [given, writable] = [incidentVerdicts(incident), this.#status.writes !== "off"];
    const ends = incident.firing ? " False alarm and Maintenance also end it, unless it gets clearly worse." : "";
    refill(this.#verdict, [incident.id, incident.firing, given, writable], () => [
      el("h2", "Was it real?"),
      verdictButtons(VERDICTS, given, writable, (kind) => this.#judge(kind), () => this.#judge(null)),
      el("p.muted.small", `A verdict labels each series of this incident, and their KPIs learn from it.${ends}`),
    ]);
  }

  close() {
    for (const part of [this.#own, this.#others, this.#list]) part.close();
  }

  /** Gives or removes a verdict. That can move the incident down the list, so the address is made to name it for a reload. */
  #judge(kind) {
    history.replaceState(null, "", incidentLink(this.#current));
    if (kind) judgeIncident(this.#current, kind);
    else clearIncident(this.#current);
  }

  async #step(by) {
    const next = this.#list.incidents[this.#list.incidents.findIndex(({ id }) => id === this.#current?.id) + by];
    if (next) this.#choose(next);
    else if (await this.#list.turn(by)) this.#choose(this.#list.incidents.at(by > 0 ? 0 : -1));
  }

  #choose(incident, reveal = false) {
    this.#link = null;
    history.replaceState(null, "", incidentLink(incident));
    this.#open(incident).catch(report);
    // On a phone the list is below the incident.
    if (reveal && this.#head.getBoundingClientRect().top < 0) scrollTo(0, 0);
  }

  async #open(incident) {
    if (incident.id !== this.#whole?.id) [this.#whole, this.element.ariaBusy] = [null, "true"];
    this.#current = incident;
    refill(this.#message, null, () => []);
    this.#head.hidden = this.#verdict.hidden = false;
    this.#renderHead();
    this.render();
    const whole = await this.#load(incident.id);
    if (whole?.id !== this.#current.id) return;
    this.#current = this.#whole = whole;
    for (const card of this.#cards) card.hidden = false;
    this.#renderHead();
    this.#renderSeries(whole);
    this.render();
    this.element.ariaBusy = null;
  }

  #renderHead() {
    const [incident, kpis] = [this.#whole ?? this.#current, this.#status.kpis];
    const own = kpis.filter(({ name }) => incident.kpis.includes(name));
    const onCopy = () => copy(incidentMarkdown(this.#whole, incidentVerdicts(this.#whole), new Map(kpis.map((kpi) => [kpi.name, kpi]))));
    const { members, moved, suspects, coincident, ...summary } = incident;
    refill(this.#head, [summary, moved?.length], () => heading(incident, own, this.#whole && onCopy));
  }

  #renderSeries(incident) {
    const { members, coincident, events, sharded } = incident;
    const { own = [], others = [] } = Object.groupBy(incident.moved, (each) => (each.incident_group === incident.group ? "own" : "others"));
    const frame = frameOf(incident, [...members, ...own], this.#status);
    refill(this.#suspects, [incident.id, incident.suspects, incident.calls, events], () => suspectsCard(incident));
    this.#own.show([...members, ...own], frame, { title: "Its series", head: "In the order that they began to move" });
    const unlisted = incident.coincident_total - coincident.length;
    const none = !coincident.length && !others.some(({ flagged }) => flagged) && `No other series${sharded ? " of this shard" : ""} was flagged at that time.`;
    const words = { title: "What else happened", head: "Coincidence in time, which need not be the cause", foot: unlisted ? `And ${count(unlisted, "more alert")}, which began further from the start of this incident.` : none };
    const isCharted = ({ kpi, series }) => others.some((each) => each.flagged && each.kpi === kpi && each.series.id === series?.id);
    this.#others.show([...events, ...others, ...coincident.filter((each) => !isCharted(each))], frame, words);
  }
}

/** The incident of the link's group that is nearest to the link's time, if the link can be read at all. */
async function findLinked({ groups, time }) {
  if (!groups.every((pair) => pair.includes("=")) || (time != null && !(time >= 0 && time < 1e11))) return null;
  return (await get("incidents", { match: groups, time, limit: 1 })).incidents[0];
}

const fits = ({ time }, { start, end, firing }) => time == null || (time >= start - LINK_SLACK && (firing || time <= end + LINK_SLACK));

function heading(incident, kpis, onCopy) {
  const { group, start, end, shadow, members = [], moved = [], linked = [] } = incident;
  const series = Math.max(incident.series, members.length + moved.filter((each) => each.flagged && each.incident_group === group).length);
  const facts = [period(start, end), end > start && duration(end - start), `${count(series, "series", "series")} of ${count(incident.kpis.length, "KPI")}`];
  const notes = { annotations: Object.assign({}, ...kpis.map((kpi) => kpi.annotations).reverse()) };
  const buttons = el(
    "div.actions",
    el("button.to-list", { "data-id": "list", onclick: () => document.querySelector(".incident-list").scrollIntoView() }, "Find another incident"),
    el("button", { "data-id": "copy", disabled: !onCopy, onclick: () => onCopy() }, "Copy as Markdown"),
  );
  return [
    el("div.title", el("h1", group), incidentBadge(incident), buttons),
    el("p.muted", facts.filter(Boolean).join(" · ")),
    shadow && el("p.muted", "Its KPIs were in shadow mode, so this incident paged nobody."),
    linked.length > 0 && paging(incident),
    annotations(notes),
  ];
}

function paging({ explained_by, paged, linked }) {
  const link = (each) => el("a.link", { href: incidentLink(each), "data-id": each.id }, each.group);
  const origin = linked.find(({ id }) => id === explained_by);
  if (origin) return el("p", paged ? "It paged, and is probably a symptom of the incident of " : "It did not page by itself, because it is probably a symptom of the incident of ", link(origin), ".");
  return el("p", "It probably explains the incidents of its callers: ", linked.map((each, i) => [i > 0 && "; ", link(each)]), ".");
}

function noSuchIncident({ groups, time }, nearest) {
  const name = groups.find((pair) => pair.startsWith("incident_group="))?.slice("incident_group=".length) ?? groups.join(", ");
  const valid = time >= 0 && time < 1e11 && time != null;
  return [
    el("h1", "No incident fits this link"),
    el("p.muted", `No incident${name && ` of ${name}`} is stored here${valid ? ` for ${moment(time)}` : ""}. It may be too old, or another shard or replica may have it.`),
    nearest && el("a.link", { href: incidentLink(nearest) }, `Open the nearest: ${nearest.group}, ${period(nearest.start, nearest.end)}`),
    valid && el("a.link", { href: investigationLink({ start: Math.max(0, time - LINK_SLACK), end: time }) }, "See what moved before that time"),
  ];
}

function noIncidents(status) {
  const investigate = el("a.link", { href: "./?view=investigate" }, "Investigate any span of time");
  if (status.incidents) return [el("h1", "No incidents"), el("p.muted", "An incident appears here when several series of a group depart together, or when one departs strongly."), investigate];
  return [
    el("h1", "Incidents are off"),
    el("p.muted", "To page once for a host or a service, and not for each of its series, add this to the configuration:"),
    el("code", "incidents: {group_by: [instance, job]}"),
    investigate,
  ];
}
