// A span of a series or a fleet at a glance: a small chart, and what happened in a few words.

import { get } from "./api.js";
import { el } from "./dom.js";
import { amount, count } from "./format.js";
import { pairs } from "./links.js";
import { Sparkline } from "./sparkline.js";

const FEWEST_AROUND = 30; // points on each side of the span

// One at a time, so that a long list leaves the browser's connections free for verdicts.
let loading = Promise.resolve();

export function surroundings({ start, end }, step) {
  const margin = Math.max(FEWEST_AROUND * step, end - start);
  return { start: start - 1.5 * margin, end: end + margin };
}

export class Glance {
  #sparkline = new Sparkline();
  #sight = new IntersectionObserver((entries) => entries.at(-1).isIntersecting && this.#load());
  #wanted = null;
  #onReplay;
  chart = this.#sparkline.element;
  words = el("span.words");

  /** `onReplay(points)` gets the series' scores, whenever they were loaded. */
  constructor(onReplay) {
    this.#onReplay = onReplay;
  }

  /** `span` has a `series` or a `group`. Nothing is loaded until the chart is on screen. Each new `model` costs a replay. */
  show(kpi, span, { range = surroundings(span, kpi.step), buckets = 90, tone = "bad", marks = [], model = null } = {}) {
    const shade = { start: span.start - kpi.step / 2, end: span.end + kpi.step / 2, colour: tone, shade: true };
    const wanted = { name: kpi.name, unit: kpi.unit, span, range, buckets, model, marks: [shade, ...marks] };
    if (JSON.stringify(wanted) === JSON.stringify(this.#wanted)) return;
    this.#wanted = wanted;
    this.#sight.observe(this.chart);
  }

  close() {
    this.#sight.disconnect();
    this.#sparkline.close();
    this.#wanted = null;
  }

  #load() {
    this.#sight.disconnect();
    const load = async () => {
      if (!this.#wanted) return;
      const { name, unit, span, range, buckets, marks, model } = this.#wanted;
      const query = { kpi: name, start: Math.floor(range.start), end: Math.ceil(range.end), buckets };
      const { points, words } = await (span.series ? ofSeries : ofFleet)(query, span, unit, Boolean(model));
      this.#sparkline.show(points, range, { marks });
      this.words.textContent = words;
      if (model) this.#onReplay(points);
    };
    loading = loading.then(load).catch(() => (this.words.textContent = "No stored points"));
  }
}

/** The farthest that the span went from the level before it. */
async function ofSeries(query, span, unit, scores) {
  const points = await get("points", { ...query, series: span.series.id, scores });
  const [first, last] = [span.start, span.end].map((time) => Math.max(0, Math.floor((time - points.start) / points.interval)));
  const sorted = (from, to) => Object.values(points.value).flatMap((edge) => edge.slice(from, to)).filter(Number.isFinite).sort((a, b) => a - b);
  const [before, within] = [sorted(0, first), sorted(first, last + 1)];
  if (!within.length) return { points, words: "No data" };
  const level = before[before.length >> 1] ?? within[0];
  const peak = within.at(-1) - level >= level - within[0] ? within.at(-1) : within[0];
  const [from, to] = [amount(level, unit), amount(peak, unit)];
  return { points, words: from === to ? `At ${to}` : `${peak > level ? "Up" : "Down"} from ${from} to ${to}` };
}

/** The mean of the series that drove the event. */
async function ofFleet(query, span) {
  const fleet = await get("fleet", { ...query, match: pairs(span.group), time: span.time });
  const drawn = fleet.series.filter(({ driver }) => driver || !fleet.drivers);
  const means = drawn[0].values.map((_, i) => {
    const present = drawn.map(({ values }) => values[i]).filter(Number.isFinite);
    return present.length ? present.reduce((a, b) => a + b) / present.length : null;
  });
  const size = count(fleet.total, "series", "series");
  return { points: { ...fleet, value: { min: means, max: means } }, words: fleet.drivers ? `${fleet.drivers} of ${size} moved most` : size };
}
