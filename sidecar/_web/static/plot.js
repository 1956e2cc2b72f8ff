// One canvas of the chart, with the tools to draw on it in times and values. Lengths are CSS pixels.

import { el } from "./dom.js";
import { presentRuns } from "./sparkline.js";
import { colour } from "./theme.js";

const TEXT_GAP = 5;

export class Plot {
  canvas = el("canvas", { "aria-hidden": "true" });
  pen = this.canvas.getContext("2d");
  /** The plotted area, without the axes. */
  box = { left: 0, top: 0, width: 0, height: 0 };
  #times = { start: 0, end: 1 };
  #values = [0, 1];

  /** Empties the canvas and gives it as many pixels as it covers on the screen. */
  clear() {
    const { canvas, pen } = this;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((length) => Math.round(length * devicePixelRatio));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    pen.resetTransform();
    pen.clearRect(0, 0, width, height);
    pen.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(pen, { font: `11px ${getComputedStyle(canvas).fontFamily}`, lineJoin: "bevel" });
  }

  /** Sets the margins around the plotted area, and the times and values at its edges. */
  frame({ left, top, right, bottom }, times, values) {
    this.box = { left, top, width: this.canvas.clientWidth - left - right, height: this.canvas.clientHeight - top - bottom };
    [this.#times, this.#values] = [times, values];
  }

  x(time) {
    const { start, end } = this.#times;
    return this.box.left + (this.box.width * (time - start)) / (end - start);
  }

  y(value) {
    const [[low, high], { top, height }] = [this.#values, this.box];
    // A canvas drops a line whose end lies extremely far away, as yesterday's spike may in a magnified view.
    return top + height * Math.max(-1e3, Math.min(1e3, (high - value) / (high - low)));
  }

  /** Calls `paint`, and hides what it draws outside the plotted area or outside `left` to `right`. */
  clipped(paint, left = this.box.left, right = this.box.left + this.box.width) {
    const { pen, box } = this;
    pen.save();
    pen.beginPath();
    pen.rect(left, box.top, right - left, box.height);
    pen.clip();
    paint();
    pen.restore();
  }

  /** A line through the points in view, broken where a value is missing. `fill` colours the area down to zero. */
  line(times, values, stroke, width, fill = null) {
    const pen = Object.assign(this.pen, { strokeStyle: stroke, lineWidth: width }, fill && { fillStyle: fill });
    const { start, end } = this.#times;
    const first = Math.max(0, times.findLastIndex((time) => time <= start));
    const last = times.at(-1) > end ? times.findIndex((time) => time > end) : times.length - 1;
    for (const run of presentRuns(values.slice(first, last + 1))) {
      pen.beginPath();
      for (const i of run) pen.lineTo(this.x(times[first + i]), this.y(values[first + i]));
      pen.stroke();
      if (!fill) continue;
      for (const i of [run.at(-1), run[0]]) pen.lineTo(this.x(times[first + i]), this.y(0));
      pen.fill();
    }
  }

  /** A thin line across the plotted area, at `time` or at `value`. It lies on whole pixels, so it is sharp. */
  rule({ time, value }, stroke, dashes = []) {
    const { pen, box } = this;
    const pixels = Math.max(1, Math.round(devicePixelRatio));
    const sharp = (position) => (Math.round(position * devicePixelRatio - pixels / 2) + pixels / 2) / devicePixelRatio;
    Object.assign(pen, { strokeStyle: stroke, lineWidth: pixels / devicePixelRatio }).setLineDash(dashes);
    pen.beginPath();
    if (time == null) for (const x of [box.left, box.left + box.width]) pen.lineTo(x, sharp(this.y(value)));
    else for (const y of [box.top, box.top + box.height]) pen.lineTo(sharp(this.x(time)), y);
    pen.stroke();
    pen.setLineDash([]);
  }

  grid(timeTicks, valueTicks) {
    for (const { at } of timeTicks) this.rule({ time: at }, colour("grid"));
    for (const { at } of valueTicks) this.rule({ value: at }, colour("grid"));
  }

  /** The left margin that `valueAxis` needs for these ticks. */
  marginFor(ticks) {
    return Math.ceil(Math.max(0, ...ticks.map(({ text }) => this.pen.measureText(text).width))) + TEXT_GAP + 3;
  }

  valueAxis(ticks) {
    const pen = Object.assign(this.pen, { fillStyle: colour("muted"), textAlign: "right", textBaseline: "middle" });
    for (const { at, text } of ticks) pen.fillText(text, this.box.left - TEXT_GAP, this.y(at));
  }

  timeAxis(ticks) {
    const pen = Object.assign(this.pen, { fillStyle: colour("muted"), textAlign: "center", textBaseline: "top" });
    for (const { at, text } of ticks) {
      const x = Math.min(this.x(at), this.canvas.clientWidth - pen.measureText(text).width / 2);
      pen.fillText(text, x, this.box.top + this.box.height + TEXT_GAP);
    }
  }
}
