// The main chart: a series with its expected range, yesterday and last week, above a strip with its score.

import { el } from "./dom.js";
import { dates, moment, zone } from "./format.js";
import { paintScores, paintValues } from "./paint.js";
import { Plot } from "./plot.js";
import { timeTicks, valueTicks } from "./ticks.js";

// Pixels
const MARGINS = { left: 48, top: 8, right: 16, bottom: 6 };
const TIME_AXIS_HEIGHT = 20;
const TIME_TICK_SPACE = 64;
const VALUE_TICK_SPACE = 44;
const EVENT_REACH = 6;

const SCORE_RANGE = [-0.02, 1.02]; // a little wider than the scores, so that a line at 0 or 1 is not cut in half

export class Chart {
  #values = new Plot();
  #scores = new Plot();
  #cursor = el("div.cursor", { hidden: true });
  #dates = el("span");
  #zone = el("span");
  /** `over` lies on the plotted area of both the values and the scores. Callers watch it for clicks and drags. */
  plot = { over: el("div.plot-area", this.#cursor) };
  element = el("div.plots", el("div.values", this.#values.canvas, this.plot.over), el("div.scores", this.#scores.canvas), el("div.axis-dates", this.#dates, this.#zone));
  /** Everything that is drawn. Change it through `set`. `events`, such as deploys, are `{start, end, text}`. */
  scene = { points: null, fleet: null, unit: null, step: 60, range: { start: 0, end: 1 }, labels: [], events: [], selection: null, magnify: 1 };
  #lines = null;
  #drawQueued = false;
  #redraw = () => this.set({});
  #resizes = new ResizeObserver(this.#redraw);

  /** `onHover` gets the time under the pointer, and null when the pointer leaves. */
  constructor(onHover) {
    const { over } = this.plot;
    const follow = (event) => {
      const x = event.clientX - over.getBoundingClientRect().left;
      Object.assign(this.#cursor, { hidden: false }).style.left = `${Math.min(Math.max(x, 0), this.width)}px`;
      over.title = this.#eventsNear(x).map(({ start, text }) => `${moment(start)}: ${text}`).join("\n");
      onHover(this.timeAt(x));
    };
    over.addEventListener("mousemove", follow);
    over.addEventListener("mouseleave", () => {
      this.#cursor.hidden = true;
      onHover(null);
    });
    this.#resizes.observe(this.#values.canvas);
    addEventListener("themechange", this.#redraw);
  }

  /** Several changes in a row are drawn once. */
  set(changes) {
    Object.assign(this.scene, changes);
    if ("points" in changes || "fleet" in changes) this.#lines = this.scene.points && lines(this.scene);
    if (!this.#drawQueued) queueMicrotask(() => this.#draw());
    this.#drawQueued = true;
  }

  get width() {
    return this.plot.over.clientWidth || 800;
  }

  /** The time at `x` pixels from the left edge of the plotted area. */
  timeAt(x) {
    const { start, end } = this.scene.range;
    return start + (Math.min(Math.max(x, 0), this.width) / this.width) * (end - start);
  }

  close() {
    this.#resizes.disconnect();
    removeEventListener("themechange", this.#redraw);
  }

  #eventsNear(x) {
    const [from, to] = [this.timeAt(x - EVENT_REACH), this.timeAt(x + EVENT_REACH)];
    return this.scene.events.filter(({ start, end }) => start <= to && (end ?? start) >= from);
  }

  #draw() {
    this.#drawQueued = false;
    const [values, scores, { scene }] = [this.#values, this.#scores, this];
    if (!values.canvas.clientWidth) return;
    values.clear();
    scores.clear();
    const limits = valueRange(scene);
    const levels = scene.points ? valueTicks(limits, (values.canvas.clientHeight - MARGINS.top - MARGINS.bottom) / VALUE_TICK_SPACE, scene.unit) : [];
    const margins = { ...MARGINS, left: Math.max(MARGINS.left, values.marginFor(levels)) };
    values.frame(margins, scene.range, limits);
    scores.frame({ ...margins, bottom: TIME_AXIS_HEIGHT }, scene.range, SCORE_RANGE);
    this.#placeElements();
    if (!scene.points) return;

    const times = timeTicks(scene.range, values.box.width / TIME_TICK_SPACE);
    values.grid(times, levels);
    values.valueAxis(levels);
    paintValues(values, scene, this.#lines);
    scores.grid(times, []);
    scores.valueAxis([{ at: 0.5, text: "score" }]);
    scores.timeAxis(times);
    paintScores(scores, scene, this.#lines);
  }

  /** Lines up the pointer's area, the dates and the navigator with the plotted area, whose left edge depends on the labels. */
  #placeElements() {
    const [{ box, canvas }, scores, { points, range }] = [this.#values, this.#scores.box, this.scene];
    const height = canvas.clientHeight - box.top + scores.top + scores.height;
    Object.assign(this.plot.over.style, { left: `${box.left}px`, top: `${box.top}px`, width: `${box.width}px`, height: `${height}px` });
    (this.element.closest(".viewer") ?? this.element).style.setProperty("--axis", `${box.left}px`);
    this.#dates.textContent = points ? dates(range.start, range.end) : "";
    this.#zone.textContent = points ? zone(range.start, range.end) : "";
  }
}

/** The arrays that are drawn as lines. A bucket of several steps gives two points, its minimum and maximum, so no spike is lost. */
function lines({ points, fleet, step }) {
  const starts = points.score.map((_, i) => points.start + i * points.interval);
  const whole = points.interval === step;
  const times = whole ? starts : starts.flatMap((time) => [time, time + points.interval - step]);
  const trace = ({ min, max }) => (whole ? min : min.flatMap((low, i) => (low < min[i - 1] ? [max[i], low] : [low, max[i]])));
  const values = trace(points.value);
  const flagged = values.map(() => null);
  for (const flag of points.flags) {
    const [first, last] = [flag.start, flag.end].map((time) => Math.floor((time - points.start) / points.interval));
    const each = whole ? 1 : 2;
    for (let i = Math.max(0, first * each - 1); i < Math.min(values.length, (last + 1) * each); i++) flagged[i] = values[i];
  }
  // Earlier days are hidden when a fleet is drawn, because they would look like two more of its series.
  const [lastWeek, yesterday] = [points.last_week, points.yesterday].map((day) => (fleet ? [] : trace(day)));
  return { starts, times, values, flagged, lastWeek, yesterday };
}

/** Fits the values and the band in view. Earlier days are left out, because an old spike would flatten today's line. */
function valueRange({ points, fleet, range, magnify }) {
  if (!points) return [0, 1];
  const inView = ({ start, interval }, columns) => {
    const first = Math.max(0, Math.floor((range.start - start) / interval));
    const after = Math.max(first, Math.ceil((range.end - start) / interval) + 1);
    return columns.flatMap((column) => column.slice(first, after)).filter(Number.isFinite);
  };
  const ascending = (a, b) => a - b;
  const others = fleet ? inView(fleet, fleet.series.map((series) => series.values)) : [];
  const values = [...inView(points, [points.value.min, points.value.max]), ...others].sort(ascending);
  if (!values.length) return [0, 1];
  const band = inView(points, [points.lower, points.upper]).sort(ascending);
  const edge = Math.floor(band.length / 50);
  let low = Math.min(values[0], band.at(edge) ?? Infinity);
  let high = Math.max(values.at(-1), band.at(-1 - edge) ?? -Infinity);
  if (values[0] >= 0) low = Math.max(low, 0);
  const margin = 0.08 * (high - low) || 0.05 * Math.abs(high) || 1;
  const middle = values[values.length >> 1];
  return [middle + (low - margin - middle) / magnify, middle + (high + margin - middle) / magnify];
}
