// The incidents, and one of them with its series and a verdict. Links from notifications land here.

import { get } from "./api.js";
import { incidentBadge, verdictDots } from "./badges.js";
import { el, latestOnly, refill, report, toast } from "./dom.js";
import { count, duration, period } from "./format.js";
import { KINDS, judgeIncident, undo } from "./labelling.js";
import { incidentLink } from "./links.js";
import { annotations, verdictButtons } from "./panels.js";
import { Timeline } from "./timeline.js";

const VERDICTS = KINDS.filter(({ kind }) => kind !== "reviewed");

export class IncidentsView {
  title = "Incidents";
  #head = el("header.review-head");
  #timeline = new Timeline();
  #verdict = el("section.card.why", { "aria-label": "Verdict" });
  #total = el("span.muted");
  #rows = el("ul.list");
  #list = el("section.card.side-list.incident-list", el("div.card-head", el("h2", "Incidents"), this.#total), this.#rows);
  #page = el("div.review", { hidden: true }, this.#head, el("div.wide", this.#timeline.element), el("div.narrow", this.#verdict, this.#list));
  #empty = el("div.empty");
  #load = latestOnly((id) => get("incident", { id }));
  #incidents = [];
  #current = null;
  #status = null;
  #link;
  element = el("div", this.#empty, this.#page);

  constructor(query) {
    this.#link = query.has("group") ? { match: query.getAll("group").filter((pair) => pair.includes("=")), time: Number(query.get("time")) || null } : null;
  }

  async update(status) {
    this.#status = status;
    const [{ total, incidents }, linked] = await Promise.all([get("incidents"), this.#link && get("incidents", { ...this.#link, limit: 1 })]);
    if (linked && !linked.total) toast("The incident of that link is not stored here", { tone: "bad" });
    this.#link = null;
    this.#incidents = incidents;
    this.#total.textContent = total > incidents.length ? `${incidents.length} of ${total}` : total;
    const current = incidents.find(({ id }) => id === this.#current?.id) ?? this.#current ?? linked?.incidents[0] ?? incidents[0];
    refill(this.#empty, Boolean(current), () => !current && noIncidents(status));
    if (current) await this.#open(current);
  }

  onKey(key, event) {
    const kind = VERDICTS.find((each) => each.key === key)?.kind;
    const step = { j: 1, k: -1 }[key];
    const next = step && this.#incidents[this.#incidents.findIndex(({ id }) => id === this.#current?.id) + step];
    if (next) this.#choose(next);
    else if (kind && this.#current && !event.repeat) judgeIncident(this.#current, kind);
    else if (key === "u") undo();
    return Boolean(kind || step || key === "u");
  }

  close() {
    this.#timeline.close();
  }

  #choose(incident) {
    history.replaceState(null, "", incidentLink(incident));
    this.#open(incident).catch(report);
  }

  async #open(incident) {
    const { kpis, writes } = this.#status;
    this.#page.hidden = false;
    if (incident.id !== this.#current?.id) this.#page.ariaBusy = "true";
    this.#current = incident;
    refill(this.#rows, [this.#incidents, incident.id], () => this.#incidents.map((each) => el("li", this.#row(each))));
    const own = kpis.filter(({ name }) => incident.kpis.includes(name));
    refill(this.#head, incident, () => heading(incident, own));
    refill(this.#verdict, [incident.id, incident.firing, incident.verdicts, writes], () => verdictPanel(incident, writes !== "off"));
    const whole = await this.#load(incident.id);
    if (!whole) return;
    this.#current = whole;
    this.#timeline.show(whole, this.#status);
    this.#page.ariaBusy = null;
  }

  #row(incident) {
    const kpis = incident.kpis.join(", ");
    const name = el("span.name", el("span", el("b", incident.group)), incident.group !== `kpi=${kpis}` && el("span", kpis), el("span.muted.small", period(incident.start, incident.end)));
    const attributes = { "data-id": incident.id, "aria-current": incident.id === this.#current.id && "true", onclick: () => this.#choose(incident) };
    return el("button.row", attributes, name, verdictDots(incident.verdicts), incident.firing && el("span.tag.bad", "Firing"));
  }
}

function heading(incident, kpis) {
  const { group, start, end, series } = incident;
  const facts = [period(start, end), end > start && duration(end - start), `${count(series, "series", "series")} of ${count(incident.kpis.length, "KPI")}`];
  const notes = { annotations: Object.assign({}, ...kpis.map((kpi) => kpi.annotations).reverse()) };
  return [el("div.title", el("h1", group), incidentBadge(incident)), el("p.muted", facts.filter(Boolean).join(" · ")), annotations(notes)];
}

function verdictPanel(incident, writable) {
  const ends = incident.firing ? " False alarm and Maintenance also end it, unless it gets clearly worse." : "";
  return [
    el("h2", "Was it real?"),
    verdictButtons(VERDICTS, incident.verdicts, writable, (kind) => judgeIncident(incident, kind)),
    el("p.muted.small", `A verdict labels each of its series, and they learn from it.${ends}`),
  ];
}

function noIncidents(status) {
  if (status.incidents) return [el("h1", "No incidents"), el("p.muted", "One appears here when the series of a group depart together, or one does strongly.")];
  return [
    el("h1", "Incidents are off"),
    el("p.muted", "To page once for a host or a service, and not for each of its series, add this to the configuration:"),
    el("code", "incidents: {group_by: [instance, job]}"),
  ];
}
