// The rows above and below the chart: legend, ranges and marking tools.

import { el } from "./dom.js";
import { DAY, HOUR, amount, moment, score, sentence } from "./format.js";
import { KINDS, canUndo, undo } from "./labelling.js";
import { change, state } from "./state.js";

const RANGES = [["1h", HOUR], ["6h", 6 * HOUR], ["1d", DAY], ["1w", 7 * DAY], ["All", Infinity]];
const TOOLS = [
  ...KINDS,
  { kind: "unmark", name: "Unmark", meaning: "Cut a span out of the labels" },
  { kind: "move", name: "Move", meaning: "Move through time" },
  { kind: "select", name: "Select", meaning: "Select a span without marking it" },
];
const MOVE = 1 + TOOLS.findIndex(({ kind }) => kind === "move");

export function rangeButtons({ onLength, onZoom, onNow }) {
  return el(
    "div.segments",
    { role: "group", "aria-label": "Time range" },
    el("button", { "aria-label": "Zoom out", onclick: () => onZoom(2) }, "−"),
    el("button", { "aria-label": "Zoom in", onclick: () => onZoom(0.5) }, "+"),
    RANGES.map(([name, length]) => el("button", { onclick: () => onLength(length) }, name)),
    el("button", { onclick: onNow }, "Now"),
  );
}

/** The legend, which gives the figures of the point under the pointer. */
export function legend({ points, fleet, unit }, time) {
  const i = time == null || !points ? -1 : Math.round((time - points.start) / points.interval);
  const hovering = i >= 0 && i < points.score.length;
  const between = (...edges) => [...new Set(edges.map((edge) => amount(edge, unit)))].join("–");
  const extremes = (name) => between(points[name].min[i], points[name].max[i]);
  const entry = (swatch, name, figure) => el("span", el(`i.swatch.${swatch}`), hovering ? el("b", figure()) : name);
  return [
    hovering && el("span", moment(points.start + i * points.interval)),
    entry("value", "Value", () => extremes("value")),
    entry("band", "Expected", () => between(points.lower[i], points.upper[i])),
    fleet
      ? [el("span", el("i.swatch.yesterday"), `Fleet of ${fleet.total}`), el("span", el("i.swatch.driver"), "Moved most")]
      : [entry("yesterday", "Yesterday", () => extremes("yesterday")), entry("last-week", "Last week", () => extremes("last_week"))],
    entry("flag", "Flagged", () => `score ${score(points.score[i])}`),
    !hovering && [...new Set(points?.scheduled.map(({ kind }) => kind))].map((kind) => el("span", el(`i.swatch.span.${kind}`), sentence(kind))),
  ];
}

export class Tools {
  #kpi = null;
  #radios = TOOLS.map(({ kind }) => el("input", { type: "radio", name: "tool", value: kind }));
  #scope = el("select", { "aria-label": "Labels apply to" }, el("option", "This series"), el("option", "All series"));
  #undo = el("button", { onclick: undo, "aria-keyshortcuts": "U" }, "Undo");
  /** These go above the chart, and `element` goes below it. */
  actions = el("div.actions", this.#scope, this.#undo);
  element = el(
    "div.tools.chips",
    { role: "radiogroup", "aria-label": "What a drag does" },
    el("span.muted", "Drag"),
    TOOLS.map(({ kind, name, meaning }, i) => el(`label.chip.${kind}`, { title: `${meaning} (${i + 1})` }, this.#radios[i], name)),
  );

  constructor() {
    // A finger that drags across a chart usually means to move it.
    this.choose(matchMedia("(pointer: coarse)").matches ? MOVE : 1);
    // After a click, the arrow keys should still move the chart and not the choice.
    this.element.addEventListener("pointerup", () => setTimeout(() => this.#radios.forEach((radio) => radio.blur())));
    this.#scope.addEventListener("change", () => {
      change({ wholeKpi: this.#scope.selectedIndex === 1 ? this.#kpi : null });
      this.#scope.blur();
    });
  }

  get tool() {
    return this.#radios.find((radio) => radio.checked).value;
  }

  /** Returns whether there is such a tool. */
  choose(position) {
    const radio = this.#radios[position - 1];
    if (radio) radio.checked = true;
    return Boolean(radio);
  }

  update(kpi, writable) {
    const chosen = state.wholeKpi === kpi.name ? 1 : 0;
    this.#kpi = kpi.name;
    this.#scope.hidden = kpi.series < 2 && !chosen;
    if (this.#scope.selectedIndex !== chosen) this.#scope.selectedIndex = chosen;
    this.#undo.disabled = !canUndo();
    for (const radio of this.#radios) radio.disabled = !writable && !["move", "select"].includes(radio.value);
    if (this.#radios.some((radio) => radio.checked && radio.disabled)) this.choose(MOVE);
  }
}
