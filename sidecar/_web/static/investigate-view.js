// The suspects of any span of time, whether or not the sidecar raised an incident in it.

import { get } from "./api.js";
import { el, latestOnly, refill, report } from "./dom.js";
import { MINUTE, duration, period } from "./format.js";
import { Lanes, frameOf } from "./incident-lanes.js";
import { ZONE, suspectsCard } from "./incident-suspects.js";
import { investigationLink } from "./links.js";

const USUAL_LENGTH = 15 * MINUTE;

export class InvestigateView {
  title = "Investigate";
  #fields = ["From", "To"].map((name) => el("input", { type: "datetime-local", step: 1, required: true, "aria-label": name }));
  #summary = el("p.muted");
  #suspects = el("section.card.look-first", { hidden: true });
  #lanes = new Lanes("members");
  #load = latestOnly((span) => get("suspects", { ...span, zone: ZONE }).catch((error) => ({ error })));
  #span;
  #status = null;

  constructor(query) {
    const [start, end] = ["start", "end"].map((name) => (Number(query.get(name)) > 0 && Number(query.get(name)) < 1e11 ? Math.floor(query.get(name)) : null));
    this.#span = { start, end };
    const [from, to] = this.#fields;
    const form = el("form.span-form", { onsubmit: (event) => this.#submit(event) }, el("label.small.muted", "From", from), el("label.small.muted", "To", to), el("button.primary", "Investigate"));
    this.#lanes.element.hidden = true;
    this.element = el("div.review.investigate", el("header.review-head", el("h1", "Investigate"), this.#summary, form), el("div.wide", this.#suspects, this.#lanes.element));
  }

  /** Ranking reads every series, so it is done once for a span and not at each poll. */
  async update(status) {
    const isFirst = !this.#status;
    this.#status = status;
    if (!isFirst) return;
    const now = Math.floor(status.time);
    const start = this.#span.start ?? (this.#span.end ?? now) - USUAL_LENGTH;
    await this.#show({ start, end: this.#span.end ?? Math.max(start, Math.min(now, start + USUAL_LENGTH)) });
  }

  close() {
    this.#lanes.close();
  }

  #submit(event) {
    event.preventDefault();
    const [start, end] = this.#fields.map(({ value }) => new Date(value) / 1000);
    history.replaceState(null, "", investigationLink({ start, end }));
    this.#show({ start, end }).catch(report);
  }

  async #show(span) {
    [span.start, span.end].forEach((time, i) => (this.#fields[i].value = localInput(time)));
    this.#summary.textContent = "Ranking every series…";
    this.element.ariaBusy = "true";
    const found = await this.#load(span);
    if (!found) return;
    this.element.ariaBusy = null;
    this.#suspects.hidden = Boolean(found.error);
    this.#lanes.element.hidden = Boolean(found.error) || !(found.moved.length || found.events.length);
    if (found.error) return void (this.#summary.textContent = `That span cannot be ranked: ${found.error.message}.`);
    this.#summary.textContent = `${period(span.start, span.end)} · ${duration(span.end - span.start)}. Each series is compared with its own values before the span, so begin where the trouble began.`;
    refill(this.#suspects, found, () => suspectsCard(found));
    const words = { title: "What moved", head: "The suspects' strongest series and the changes, in order of time" };
    this.#lanes.show([...found.events, ...found.moved], frameOf(found, found.moved, this.#status), words);
  }
}

function localInput(time) {
  const moment = new Date(time * 1000);
  return new Date(moment - moment.getTimezoneOffset() * 60000).toISOString().slice(0, 19);
}
