// Moves through one series' history: keeps the range in view, and loads the points for it.

import { get } from "./api.js";
import { Chart } from "./chart.js";
import { legend, rangeButtons } from "./controls.js";
import { el, fill, latestOnly, outsideLink, refill, report } from "./dom.js";
import { HOUR } from "./format.js";
import { pairs } from "./links.js";
import { Navigator } from "./navigator.js";
import { fieldValue } from "./zone.js";

const FEWEST_POINTS = 10;
const USUAL_POINTS = 360;
const ROOM = 0.03; // of the range, beyond the ends of the history
const SETTLE_MS = 60;
const FLEET_POINTS = 90;
const FIRST_YEAR = 1970;
const OUTSIDE = { prometheus: "Prometheus", grafana: "Grafana" };

export class Viewer {
  #legend = el("div.legend", { "aria-hidden": "true" });
  #navigator = new Navigator((time) => this.centre(time));
  #date = el("input.go-to", { type: "datetime-local", "aria-label": "Go to a date and time", title: "Go to a date and time", max: "2200-01-01T00:00" });
  #explained = el("div.explained", { hidden: true });
  #magnify = el("input.magnify.pointer-only", { type: "range", min: 0, max: 6, step: 0.25, value: 0, "aria-label": "Magnify values", title: "Magnify values" });
  #load = latestOnly((query) => get("points", query));
  #loadFleet = latestOnly((query) => get("fleet", query));
  #event = null;
  #series = null;
  #timer = null;
  chart = new Chart((time) => fill(this.#legend, legend(this.chart.scene, time)));
  /** To what the chart shows, in Prometheus and Grafana. */
  links = el("span.links");
  /** The whole history at low resolution, with all its alerts. */
  whole = null;

  element = el(
    "div.viewer",
    el(
      "div.viewer-head",
      this.#date,
      rangeButtons({
        onLength: (length) => this.zoom(length / this.#length),
        onZoom: (factor) => this.zoom(factor),
        onNow: () => this.centre(Infinity),
      }),
    ),
    this.#legend,
    el("div.stage", { role: "group", "aria-label": "Chart. Arrow keys move and zoom." }, this.chart.element, this.#magnify),
    this.#navigator.element,
  );

  /** `actions` are further controls for the row above the chart. `onDate(time)` is called when a date has been typed. */
  constructor(actions, onDate) {
    this.#date.before(actions);
    this.chart.plot.over.append(this.#explained);
    this.#date.addEventListener("change", () => {
      const typed = new Date(this.#date.value);
      if (typed.getFullYear() >= FIRST_YEAR) onDate(typed / 1000); // an earlier one is a year that is half typed
    });
    this.#date.addEventListener("keydown", ({ key }) => key === "Enter" && this.#date.blur());
    this.#magnify.addEventListener("input", () => this.chart.set({ magnify: 2 ** this.#magnify.value }));
    this.#magnify.addEventListener("pointerup", () => this.#magnify.blur());
  }

  get range() {
    return this.chart.scene.range;
  }

  get #length() {
    return this.range.end - this.range.start;
  }

  get #atEnd() {
    return this.range.end >= this.whole.history.end;
  }

  /** Turns to a series, with nothing drawn until `reveal` or `show` is called. */
  open(kpi, series, whole, labels) {
    this.#series = { kpi: kpi.name, series: series.id };
    this.#magnify.value = 0;
    this.whole = whole;
    this.chart.set({ points: null, fleet: null, unit: kpi.unit, step: kpi.step, magnify: 1, labels, events: [], selection: null });
    this.#navigator.show(whole, labels);
  }

  /** Takes in new points or a new model. A chart that shows the present follows it. */
  async refresh(whole, labels) {
    const shift = this.#atEnd ? whole.history.end - this.whole.history.end : 0;
    this.whole = whole;
    this.#navigator.show(whole, labels);
    this.chart.set({ labels });
    this.#place(this.range.start + shift, this.#length);
    await this.#fetch();
  }

  /** A fleet anomaly is drawn with its fleet. */
  select(selection) {
    const event = selection?.group ? selection : null;
    this.chart.set({ selection, ...(event !== this.#event && { fleet: null }) });
    this.#event = event;
    this.#markMoment();
    fill(this.#legend, legend(this.chart.scene));
  }

  /** Shows a span with its surroundings or, with none, the last hours. */
  reveal(span) {
    const usual = (span?.group ? FLEET_POINTS : USUAL_POINTS) * this.chart.scene.step;
    const length = span ? span.end - span.start : 0;
    const shown = Math.max(usual, length + Math.min(4 * length, 12 * HOUR));
    this.#place(span ? span.start - 0.6 * (shown - length) : Infinity, shown);
    return this.#fetch();
  }

  /** Shows a time span, as far as the history allows. */
  show({ start, end }) {
    this.#place(start, end - start);
    return this.#fetch();
  }

  centre(time) {
    this.move(time - this.#length / 2);
  }

  move(start, length = this.#length) {
    if (!this.whole) return;
    this.#place(start, length);
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#fetch().catch(report), SETTLE_MS);
  }

  pan(share) {
    this.move(this.range.start + share * this.#length);
  }

  /** What stays in its place is `around`, else the selection if it is in view, else the middle. */
  zoom(factor, around = null) {
    if (!this.whole) return;
    const { start, end } = this.range;
    const { selection } = this.chart.scene;
    const selected = selection && (selection.start + selection.end) / 2;
    around ??= selected > start && selected < end ? selected : (start + end) / 2;
    const length = this.#allowed(factor * this.#length);
    this.move(around - ((around - start) * length) / this.#length, length);
  }

  close() {
    clearTimeout(this.#timer);
    this.chart.close();
    this.#navigator.close();
  }

  /** Marks the explained point on the chart. The date field names that point, or else the middle of the chart. */
  #markMoment() {
    const [{ start, end }, time] = [this.range, this.chart.scene.selection?.time];
    const inView = time >= start && time <= end;
    this.#explained.hidden = !inView;
    this.#explained.style.left = `${(100 * (time - start)) / (end - start)}%`;
    if (document.activeElement !== this.#date) this.#date.value = fieldValue(inView ? time : (start + end) / 2);
  }

  #allowed(length) {
    const { start, end } = this.whole.history;
    return Math.max(FEWEST_POINTS * this.chart.scene.step, Math.min(length, (end - start) / (1 - 2 * ROOM)));
  }

  #place(start, wanted) {
    const [{ history }, length] = [this.whole, this.#allowed(wanted)];
    start = Math.min(Math.max(start, history.start - ROOM * length), history.end - (1 - ROOM) * length);
    const range = { start, end: start + length };
    this.chart.set({ range });
    this.#navigator.frame(range);
    this.#markMoment();
  }

  /** Half a screen more on each side, so that a move has something to show at once. */
  async #fetch() {
    const [series, margin] = [this.#series, this.#length / 2];
    const [start, end] = [Math.max(0, Math.floor(this.range.start - margin)), Math.ceil(this.range.end + margin)];
    const share = (Math.min(end, this.whole.history.end) - Math.max(start, this.whole.history.start)) / this.#length;
    const buckets = Math.min(5000, Math.max(100, Math.ceil(share * this.chart.width)));
    const event = this.#event;
    const [points, fleet] = await Promise.all([
      this.#load({ ...series, start, end, buckets }),
      event && this.#loadFleet({ kpi: series.kpi, match: pairs(event.group), time: event.time, start, end }),
    ]);
    if (!points || series !== this.#series) return;
    this.chart.set({ points, events: points.events, fleet: event === this.#event ? fleet : null });
    fill(this.#legend, legend(this.chart.scene));
    const link = ([id, name]) => points.links[id] && outsideLink(name, points.links[id]);
    refill(this.links, points.links, () => Object.entries(OUTSIDE).map(link));
  }
}
