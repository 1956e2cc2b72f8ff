// For a KPI in shadow mode: the pages that it would have sent.

import { get } from "./api.js";
import { el, refill } from "./dom.js";
import { count, duration, period, seriesName } from "./format.js";
import { incidentLink, reviewLink } from "./links.js";
import { shortName } from "./names.js";

export class ShadowCard {
  element = el("section.card.side-list.shadow-list", { hidden: true });
  #loadedFor = null;

  async update(kpi) {
    this.element.hidden = !kpi.shadow;
    if (!kpi.shadow || this.#loadedFor === kpi.last_scored) return;
    const found = await get("shadow", { kpi: kpi.name });
    this.#loadedFor = kpi.last_scored;
    refill(this.element, found, () => [
      el("div.card-head", el("h2", "Would have paged"), el("span.muted", summary(found))),
      el("p.muted.small", "This KPI is in shadow mode, so it pages nobody. Remove ", el("code", "shadow: true"), " to let it page."),
      found.pages.length > 0 && el("ul.list", found.pages.map((page) => el("li", row(kpi.name, page)))),
    ]);
  }
}

export const summary = ({ total, start, end }) => `${count(total, "time")} in the last ${duration(end - start)}`;

function row(kpi, { incident, series, group, start, end, time }) {
  const [href, name] = incident
    ? [incidentLink(incident), `Incident of ${incident.group}`]
    : [reviewLink(kpi, series ?? group, time), series ? shortName(kpi, series.labels, "Alert") : `Fleet anomaly ${seriesName(group.labels, "")}`];
  return el("a.row", { href, "data-id": href }, el("span.name", el("span.series-name", name), el("span.muted.small", period(start, end))));
}
