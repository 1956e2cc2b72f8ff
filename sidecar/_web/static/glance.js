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
  #sparkline;
  #sight = new IntersectionObserver((entries) => entries.at(-1).isIntersecting && this.#load());
  #wanted = null;
  #onReplay;
  chart;
  words = el("span.words");

  /** `onReplay(points)` gets the series' scores, whenever they were loaded. */
  constructor(onReplay, sparkline = new Sparkline()) {
    this.#sparkline = sparkline;
    this.chart = sparkline.element;
    this.#onReplay = onReplay;
  }

  /**
   * `span` has a `series` or a `group`. Nothing is loaded until the chart is on screen.
   * The `words` about a series cost the server a replay of its history, and so does each new `model`.
   */
  show(kpi, span, { range = surroundings(span, kpi.step), buckets = 90, tone = "bad", marks = [], model = null, words = true } = {}) {
    const shade = { start: span.start - kpi.step / 2, end: span.end + kpi.step / 2, colour: tone, shade: true };
    const wanted = { name: kpi.name, unit: kpi.unit, span, range, buckets, model, scores: words || Boolean(model), marks: [shade, ...marks] };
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
      const { name, unit, span, range, buckets, marks, model, scores } = this.#wanted;
      const query = { kpi: name, start: Math.floor(range.start), end: Math.ceil(range.end), buckets };
      const { points, words } = await (span.series ? ofSeries : ofFleet)(query, span, unit, scores);
      this.#sparkline.show(points, range, { marks });
      this.words.textContent = words;
      if (model) this.#onReplay(points);
    };
    loading = loading.then(load).catch(() => (this.words.textContent = "No stored points"));
  }
}

/** Describes the point of the span that was farthest from its expected value. Without `scores` there are no words. */
async function ofSeries(query, span, unit, scores) {
  const points = await get("points", { ...query, series: span.series.id, scores });
  if (!scores) return { points, words: "" };
  const [first, last] = [span.start, span.end].map((time) => Math.max(0, Math.floor((time - points.start) / points.interval)));
  const pairedWithExpected = (edge) => edge.map((value, i) => ({ value, expected: points.expected[i] })).slice(first, last + 1);
  const within = Object.values(points.value).flatMap(pairedWithExpected).filter(({ value }) => value != null);
  if (!within.length) return { points, words: "No data" };
  const distance = ({ value, expected }) => (expected == null ? -1 : Math.abs(value - expected));
  const { value, expected } = within.reduce((farthest, each) => (distance(each) > distance(farthest) ? each : farthest));
  const digits = [3, 4, 5, 6].find((each) => amount(value, unit, each) !== amount(expected, unit, each));
  if (expected == null || !digits) return { points, words: `At ${amount(value, unit)}` };
  return { points, words: `${value > expected ? "Up" : "Down"} to ${amount(value, unit, digits)}, expected ${amount(expected, unit, digits)}` };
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
