// A small chart with no axes, for cards, rows and the navigator.

import { el } from "./dom.js";
import { colour } from "./theme.js";

export class Sparkline {
  element = el("canvas.sparkline", { "aria-hidden": "true" });
  #shown = null;
  #resizes = new ResizeObserver(() => this.#draw());
  #redraw = () => this.#draw();

  constructor() {
    this.#resizes.observe(this.element);
    addEventListener("themechange", this.#redraw);
  }

  /** `points` is a reply of the API. `marks` are spans, each with the name of a colour: a bar on top, or `below`; a `shade`; or a `rule`. */
  show(points, range, { marks = [], line = "line" } = {}) {
    this.#shown = { points, range, marks, line };
    this.#draw();
  }

  close() {
    this.#resizes.disconnect();
    removeEventListener("themechange", this.#redraw);
  }

  #draw() {
    const { clientWidth: width, clientHeight: height } = this.element;
    if (!this.#shown || !width) return;
    const { points, range, marks, line } = this.#shown;
    Object.assign(this.element, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const pen = this.element.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    const x = (time) => (width * (time - range.start)) / (range.end - range.start || 1);
    const y = heights(points.value, height);
    Object.assign(pen, { strokeStyle: colour(line), fillStyle: colour(line, 0.35), lineJoin: "round" });
    for (const run of presentRuns(points.value.min)) {
      pen.beginPath();
      for (const i of run) pen.lineTo(x(points.start + i * points.interval), y(points.value.max[i]));
      for (const i of run.reverse()) pen.lineTo(x(points.start + i * points.interval) + 0.1, y(points.value.min[i]));
      pen.fill();
      pen.stroke();
    }
    for (const mark of marks) {
      pen.fillStyle = colour(mark.colour, mark.shade ? 0.18 : 1);
      const tall = mark.shade || mark.rule;
      pen.fillRect(x(mark.start) - 1, mark.below ? height - 4 : 0, mark.rule ? 1.5 : Math.max(2.5, x(mark.end) - x(mark.start)), tall ? height : 4);
    }
  }
}

function heights({ min, max }, height) {
  const [low, high] = [Math.min(...min.filter(Number.isFinite)), Math.max(...max.filter(Number.isFinite))];
  const margin = Math.min(6, height / 10);
  return (value) => (high > low ? height - margin - ((height - 2 * margin) * (value - low)) / (high - low) : height / 2);
}

/** The indices of each stretch of `values` that has no gap. */
export function presentRuns(values) {
  const runs = [];
  values.forEach((value, i) => {
    if (value == null) return;
    if (values[i - 1] == null) runs.push([]);
    runs.at(-1).push(i);
  });
  return runs;
}
