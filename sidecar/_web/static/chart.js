// The series with its band, yesterday and last week, above its score. uPlot draws the axes and lines.

import { el } from "./dom.js";
import { DAY, MINUTE, amount, clock, clockSeconds, date } from "./format.js";
import { paintBehind, paintOver, paintThreshold } from "./paint.js";
import { colour } from "./theme.js";

const LEAST_AXIS_WIDTH = 48;
const AXIS_GAP = 8;

export class Chart {
  #values = el("div.values");
  #scores = el("div.scores");
  element = el("div.plots", this.#values, this.#scores);
  /** All that is drawn. Change it through `set`. */
  scene = { points: null, fleet: null, unit: null, step: 60, range: { start: 0, end: 1 }, labels: [], selection: null, magnify: 1 };
  #resizes = new ResizeObserver(() => this.#resize());
  #redraw = () => this.set({});
  #axisWidth = LEAST_AXIS_WIDTH;
  #lines = { values: [[], [], [], [], []], scores: [[], []] };

  constructor(onHover) {
    const scene = this.scene;
    const line = (name, width) => ({ stroke: () => colour(name), width, points: { show: false } });
    this.plot = this.#create(this.#values, this.#lines.values, {
      series: [{}, line("last-week", 1), line("yesterday", 1), line("line", 1.4), line("bad", 1.8)],
      y: { range: () => valueRange(scene) },
      axes: [{ ...axis(), size: 0, values: () => [] }, { ...axis(), size: (plot, texts) => this.#fitAxis(plot, texts), values: (plot, values) => valueTicks(values, scene.unit), space: 44 }],
      hooks: {
        drawAxes: [(plot) => paintBehind(plot, scene)],
        draw: [(plot) => paintOver(plot, scene)],
        setCursor: [({ cursor }) => onHover(cursor.left >= 0 ? this.timeAt(cursor.left) : null)],
      },
    });
    this.scorePlot = this.#create(this.#scores, this.#lines.scores, {
      series: [{}, { ...line("muted", 1), fill: () => colour("muted", 0.18) }],
      y: { range: () => [0, 1] },
      axes: [{ ...axis(), size: 26, values: timeTicks }, { ...axis(), size: () => this.#axisWidth, splits: () => [0.5], values: () => ["score"], grid: { show: false } }],
      hooks: { draw: [(plot) => paintThreshold(plot, scene)] },
      cursor: { show: false },
    });
    this.#resizes.observe(this.#values);
    addEventListener("themechange", this.#redraw);
  }

  set(changes) {
    Object.assign(this.scene, changes);
    if ("points" in changes || "fleet" in changes) this.#lines = lines(this.scene);
    // Setting the data makes uPlot ask for both ranges again.
    this.plot.setData(this.#lines.values);
    this.scorePlot.setData(this.#lines.scores);
  }

  get width() {
    return this.plot.over.clientWidth || 800;
  }

  /** The time at so many pixels from the left of the plotted area. */
  timeAt(x) {
    const { start, end } = this.scene.range;
    return start + (Math.min(Math.max(x, 0), this.width) / this.width) * (end - start);
  }

  close() {
    this.#resizes.disconnect();
    removeEventListener("themechange", this.#redraw);
    this.plot.destroy();
    this.scorePlot.destroy();
  }

  #create(parent, data, { y, ...options }) {
    const x = { time: true, range: () => [this.scene.range.start, this.scene.range.end] };
    const cursor = { y: false, points: { show: false }, drag: { x: false, y: false }, bind: { dblclick: () => null } };
    const common = { width: 600, height: 200, padding: [8, 16, 6, 0], legend: { show: false }, cursor, scales: { x, y } };
    return new uPlot({ ...common, ...options }, data, parent);
  }

  /** As wide as its longest label. The scores and the navigator below follow it. */
  #fitAxis({ ctx: pen }, texts) {
    pen.save();
    pen.font = axis().font;
    const width = Math.ceil(Math.max(LEAST_AXIS_WIDTH, ...(texts ?? []).map((text) => pen.measureText(text).width + AXIS_GAP)));
    pen.restore();
    if (texts && width !== this.#axisWidth) {
      this.#axisWidth = width;
      this.element.closest(".viewer")?.style.setProperty("--axis", `${width}px`);
      this.scorePlot.redraw(false, true);
    }
    return width;
  }

  #resize() {
    for (const [plot, box] of [[this.plot, this.#values], [this.scorePlot, this.#scores]]) {
      if (box.clientWidth) plot.setSize({ width: box.clientWidth, height: box.clientHeight });
    }
  }
}

function axis() {
  const font = `11px ${getComputedStyle(document.body).fontFamily}`;
  return { font, stroke: () => colour("muted"), grid: { stroke: () => colour("grid"), width: 1 }, ticks: { show: false }, space: 64 };
}

function timeTicks(plot, times, axisIndex, space, gap) {
  const midnight = (time) => time % MINUTE === 0 && clock(time) === clock(new Date(2001, 0, 1) / 1000);
  return times.map((time) => (gap >= DAY || midnight(time) ? date(time) : gap < MINUTE ? clockSeconds(time) : clock(time)));
}

/** With as many digits as it takes to tell the ticks apart. */
function valueTicks(values, unit) {
  for (let digits = 3; ; digits++) {
    const texts = values.map((value) => amount(value, unit, digits));
    if (new Set(texts).size === texts.length || digits === 7) return texts;
  }
}

/** A bucket gives two points, its least and its greatest, so that no spike is lost. */
function lines({ points, fleet, step }) {
  if (!points) return { values: [[], [], [], [], []], scores: [[], []] };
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
  // Among a fleet's lines, those of earlier days would be taken for members.
  const earlier = [points.last_week, points.yesterday].map((day) => (fleet ? values.map(() => null) : trace(day)));
  return { values: [times, ...earlier, values, flagged], scores: [starts, points.score] };
}

/** Fits the values and the band in view. Earlier days do not count: their incidents would flatten today. */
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
