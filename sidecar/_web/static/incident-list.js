// The list of incidents, with its search by group, KPI and date, and its pages.

import { get } from "./api.js";
import { heldBackTag, verdictDots } from "./badges.js";
import { el, latestOnly, refill, report } from "./dom.js";
import { period } from "./format.js";
import { incidentVerdicts } from "./labelling.js";

const PAGE = 50;
const TYPING_MS = 200;

export class IncidentList {
  #search = el("input", { type: "search", placeholder: "Search groups, KPIs and series", "aria-label": "Search incidents", maxlength: 1000 });
  #kpi = el("select", { "aria-label": "KPI" });
  #from = el("input", { type: "date", "aria-label": "From date" });
  #to = el("input", { type: "date", "aria-label": "To date" });
  #total = el("span.muted", { role: "status" });
  #rows = el("ul.list");
  #newer = el("button", { onclick: () => this.turn(-1).catch(report) }, "Newer");
  #older = el("button", { onclick: () => this.turn(1).catch(report) }, "Older");
  #pager = el("div.pager", this.#newer, this.#older);
  #load = latestOnly((query) => get("incidents", query));
  #offset = 0;
  #count = 0;
  #timer = null;
  #currentId = null;
  #onChoose;
  incidents = [];

  element = el(
    "section.card.side-list.incident-list",
    el("div.card-head", el("h2", "Incidents"), this.#total),
    el("div.incident-filters", { role: "search" }, this.#search, this.#kpi, el("label.small.muted", "From", this.#from), el("label.small.muted", "To", this.#to)),
    this.#rows,
    this.#pager,
    el("a.link.small", { href: "./?view=investigate" }, "Investigate another time"),
  );

  constructor(onChoose, search = "") {
    this.#onChoose = onChoose;
    this.#search.value = search;
    for (const field of [this.#search, this.#kpi, this.#from, this.#to]) {
      field.addEventListener("input", () => {
        this.#offset = 0;
        clearTimeout(this.#timer);
        this.#timer = setTimeout(() => this.refresh().catch(report), TYPING_MS);
      });
    }
  }

  get isFiltered() {
    return [this.#search, this.#kpi, this.#from, this.#to].some(({ value }) => value);
  }

  offerKpis(names) {
    const chosen = this.#kpi.value;
    refill(this.#kpi, names, () => [el("option", { value: "" }, "All KPIs"), names.map((name) => el("option", { value: name, selected: name === chosen }, name))]);
  }

  async refresh() {
    const day = ({ value }, time) => (value ? Math.min(1e10, Math.max(0, new Date(`${value}T${time}`) / 1000 || 0)) : null);
    const filters = { search: this.#search.value, kpi: this.#kpi.value || null, start: day(this.#from, "00:00:00"), end: day(this.#to, "23:59:59") };
    const offset = this.#offset;
    const found = await this.#load({ ...filters, offset, limit: PAGE });
    if (!found) return;
    [this.incidents, this.#count] = [found.incidents, found.total];
    const [first, last, total] = [offset + 1, offset + found.incidents.length, found.total].map((n) => n.toLocaleString("en"));
    this.#total.textContent = found.total > PAGE ? `${first}–${last} of ${total}` : total;
    this.#pager.hidden = found.total <= PAGE && !offset;
    [this.#newer.disabled, this.#older.disabled] = [!offset, offset + PAGE >= found.total];
    this.render(this.#currentId);
  }

  /** Goes one page back or on. Resolves to whether there was such a page. */
  async turn(pages) {
    const offset = this.#offset + pages * PAGE;
    if (offset < 0 || (pages > 0 && offset >= this.#count)) return false;
    this.#offset = offset;
    await this.refresh();
    this.#rows.scrollTop = 0;
    return true;
  }

  render(currentId) {
    this.#currentId = currentId;
    const rows = () => this.incidents.map((each) => el("li", this.#row(each)));
    const data = [this.incidents, this.incidents.map(incidentVerdicts), currentId];
    refill(this.#rows, data, () => (this.incidents.length ? rows() : el("li.muted.small.none", "No incident fits this search.")));
  }

  close() {
    clearTimeout(this.#timer);
  }

  #row(incident) {
    const kpis = incident.kpis.join(", ");
    const name = el("span.name", el("span", { title: incident.group }, el("b", incident.group)), incident.group !== `kpi=${kpis}` && el("span", kpis), el("span.muted.small", period(incident.start, incident.end)));
    const attributes = { "data-id": incident.id, "aria-current": incident.id === this.#currentId && "true", onclick: () => this.#onChoose(incident) };
    return el("button.row", attributes, name, verdictDots(incidentVerdicts(incident)), heldBackTag(incident), incident.shadow && el("span.tag.muted", { title: "Its KPIs were in shadow mode, so it paged nobody" }, "Shadow"), incident.firing && el("span.tag.bad", "Firing"));
  }
}
