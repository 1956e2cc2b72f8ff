// How many alerts a week a KPI gives, and what other budgets would have given.

import { get } from "./api.js";
import { el, refill } from "./dom.js";
import { number, sentence } from "./format.js";

export class Budget {
  #asked = new Map(); // for KPIs with no budget, whose rates take seconds to work out
  #kpi = null;
  element = el("section.card.budget");

  show(kpi) {
    this.#kpi = kpi;
    const { alerts_per_week: budget } = kpi.accuracy.wanted;
    const found = kpi.accuracy.rates ? { rates: kpi.accuracy.rates } : this.#asked.get(this.#question);
    refill(this.element, [kpi.name, budget, found], () => [
      el("div.card-head", el("h2", "Alert budget"), el("span.muted", budget ? `${number(budget)} a week` : "None set")),
      found?.rates ? table(found.rates, budget) : found ? el("p.muted", found.text) : el("button", { onclick: () => this.#ask() }, "What would a budget give?"),
      el("p.muted.small", el("code", "accuracy.alerts_per_week"), " raises the threshold until about that many alerts fire. A very large departure is always flagged."),
    ]);
  }

  /** An answer holds until the model changes. */
  get #question() {
    return `${this.#kpi.name} ${this.#kpi.training.trained_at}`;
  }

  async #ask() {
    const question = this.#question;
    const answer = (found) => (this.#asked.set(question, found), this.show(this.#kpi));
    answer({ text: "Replaying this KPI's recent history…" });
    const { rates, text } = await get("budgets", { kpi: this.#kpi.name }).catch((error) => ({ text: sentence(error.message) }));
    answer({ rates, text: text ?? "This KPI has too little history to say." });
  }
}

function table({ per_week, unbudgeted, options }, budget) {
  const lastUseful = options.findIndex((option) => option.per_week >= unbudgeted); // larger budgets give the same
  const row = (tag, ...cells) => el("tr", cells.map((cell) => el(tag, cell)));
  return [
    el("p", "This KPI's recent history gives ", el("b", number(per_week, 2)), ` alerts a week${budget ? `, and ${number(unbudgeted, 2)} with no budget` : ""}.`),
    options.length > 0 &&
      el(
        "table",
        row("th", "Budget", "Alerts a week", "Flags at"),
        options.slice(0, lastUseful + 1 || undefined).map((option) => row("td", number(option.budget), number(option.per_week, 2), number(option.threshold, 4))),
      ),
  ];
}
