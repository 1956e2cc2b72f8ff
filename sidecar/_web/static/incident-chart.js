// The small chart of one series in an incident. It takes a Sparkline's place, and adds a value axis and a time axis.

import { amount } from "./format.js";
import { Plot } from "./plot.js";
import { colour } from "./theme.js";
import { timeTicks, valueTicks } from "./ticks.js";

// Every chart has the same margins, so that one moment lies at the same place in all of them.
const MARGINS = { left: 64, top: 7, right: 6, bottom: 18 };
const PIXELS_A_TICK = 60;

export class LaneChart {
  #plot = new Plot();
  #shown = null;
  #unit;
  #redraw = () => this.#draw();
  #resizes = new ResizeObserver(this.#redraw);
  element = this.#plot.canvas;

  constructor(unit) {
    this.#unit = unit;
    this.element.className = "lane-chart";
    this.#resizes.observe(this.element);
    addEventListener("themechange", this.#redraw);
  }

  /** `points` is a reply of the API. Each of `marks` is a span with the name of a colour, and is a `rule` or a shade. */
  show(points, range, { marks }) {
    const values = [...points.value.min, ...points.value.max].filter(Number.isFinite);
    const [low, high] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 1];
    const room = 0.06 * (high - low || Math.abs(high) || 1);
    this.#shown = { points, range, marks, extent: [low >= 0 ? Math.max(0, low - room) : low - room, high + room] };
    const label = values.length ? `Values from ${amount(low, this.#unit)} to ${amount(high, this.#unit)}` : "No data";
    Object.assign(this.element, { role: "img", ariaHidden: null, ariaLabel: label });
    this.#draw();
  }

  close() {
    this.#resizes.disconnect();
    removeEventListener("themechange", this.#redraw);
  }

  #draw() {
    if (!this.#shown || !this.element.clientWidth) return;
    const [plot, { points, range, marks, extent }] = [this.#plot, this.#shown];
    plot.clear();
    plot.frame(MARGINS, range, extent);
    const [times, values] = [timeTicks(range, Math.max(2, plot.box.width / PIXELS_A_TICK)), valueTicks(extent, 4, this.#unit)];
    plot.grid([], values);
    plot.valueAxis(values);
    plot.timeAxis(times);
    plot.clipped(() => {
      for (const mark of marks) {
        plot.pen.fillStyle = colour(mark.colour, 0.16);
        if (mark.rule) plot.rule({ time: mark.start }, colour(mark.colour), [4, 2]);
        else plot.pen.fillRect(plot.x(mark.start), plot.box.top, Math.max(2, plot.x(mark.end) - plot.x(mark.start)), plot.box.height);
      }
      const moments = points.value.min.map((_, i) => points.start + i * points.interval);
      for (const edge of [points.value.min, points.value.max]) plot.line(moments, edge, colour("line"), 1.25);
    });
  }
}
