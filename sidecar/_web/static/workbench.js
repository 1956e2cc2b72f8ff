// The labelling tool: one series, the selection in it, and the ways to mark it.
//
// A selection has `title`, `start` and `end`. It may have `time`, the point to explain; `reason`, why it
// is shown; `fired`, if it was an alert; `group`, if it is a fleet event; `kpi` and `match`, which say what a
// verdict is about, if it may not be the series on show; and `onVerdict(kind)`, which may give `mark` its `onRevert`.

import { get } from "./api.js";
import { note, seriesBadges, trainingBadge } from "./badges.js";
import { Budget } from "./budget.js";
import { Tools } from "./controls.js";
import { el, latestOnly, refill, toast } from "./dom.js";
import { DAY, seriesName } from "./format.js";
import { watchGestures } from "./gestures.js";
import { KINDS, READ_ONLY, mark, undo, unmark } from "./labelling.js";
import { reviewLink } from "./links.js";
import { annotations, labelsPanel, modelPanel, selectionPanel } from "./panels.js";
import { Viewer } from "./viewer.js";

const REACH_PIXELS = 6;
const SETTLING_MS = 8000; // the engine takes up a label or a model a moment after the status tells of it

export const overlaps = (a, b) => a.start <= b.end && a.end >= b.start;

/** Whether the model in use scores the time of an alert, and does not flag it. */
export function isSilenced(alert, { start, interval, score, flags }) {
  return score[Math.floor((alert.start - start) / interval)] != null && !flags.some((flag) => overlaps(alert, flag));
}

/** A verdict on it is about the whole group. */
export function fleetSelection({ start, end, time, ...group }) {
  const reason = "Many series of this KPI moved at once. A verdict here is about all of them.";
  return { title: "Fleet event", start, end, time, group, match: group.labels, reason };
}

export class Workbench {
  #viewer = new Viewer();
  #tools = new Tools();
  #head = el("header.review-head");
  #why = el("section.card.why", { "aria-label": "Selection" });
  #model = el("section.card.model");
  #budget = new Budget();
  #labelList = el("section.card.labels");
  #loadWhole = latestOnly((query) => get("points", { ...query, start: 0, end: Math.ceil(this.#status.time) + DAY, buckets: 600 }));
  #loadExplanation = latestOnly((query) => get("explanation", query).catch((error) => ({ error: error.message })));
  #status = null;
  #labels = [];
  #explanation = null;
  #seen = { taught: null, scored: null, changedAt: -Infinity };
  #opening = null;
  #onRender;
  kpi = null;
  series = null;
  selection = null;

  /** `lists` are the view's own cards. `onRender` is called when what they show of the series may have changed. */
  constructor(lists, onRender = () => {}) {
    this.#onRender = onRender;
    const chart = el("section.card.chart", this.#viewer.element, this.#tools.element);
    const wide = el("div.wide", chart, el("div.details", this.#model, this.#labelList, this.#budget.element));
    this.element = el("div.review.loading", this.#head, wide, el("div.narrow", this.#why, lists));
    watchGestures(this.#viewer.chart.plot.over, {
      tap: (x) => this.series && !this.#opening && this.#tap(x),
      drag: (x, secondary) => this.#drag(x, secondary ? "unmark" : this.#tools.tool),
      zoom: (factor, x) => this.#viewer.zoom(factor, this.#viewer.chart.timeAt(x)),
    });
  }

  /** The series' alerts, oldest first: those that fired, and those that only the model in use gives. */
  get alerts() {
    const { fired, flags } = this.#viewer.whole;
    const replayed = flags.filter((flag) => !fired.some((alert) => overlaps(alert, flag)));
    const all = [...fired.map((alert) => ({ ...alert, title: "Alert", fired: true })), ...replayed.map((flag) => ({ ...flag, title: "Would flag" }))];
    return all.sort((a, b) => a.start - b.start);
  }

  /** The events of the series' group, oldest first. */
  get fleetEvents() {
    return this.#viewer.whole.fleet_events.map(fleetSelection);
  }

  isSilenced(alert) {
    return isSilenced(alert, this.#viewer.whole);
  }

  verdictsOn(span) {
    return this.#labels.filter((label) => overlaps(label, span)).map((label) => label.kind);
  }

  /**
   * Turns to the series that `find` gives. A `selection` can be judged at once, while its chart loads.
   * In its place may be a function that chooses one once `alerts` is known.
   */
  async open(status, kpi, find, selection) {
    this.#status = status;
    const known = typeof selection !== "function";
    const opening = (this.#opening = {});
    this.element.ariaBusy = "true";
    this.selection = known ? selection : null;
    this.#explanation = null;
    this.#renderSelection();
    try {
      const series = await find();
      const query = { kpi: kpi.name, series: series.id };
      const whole = opening === this.#opening && (await this.#loadWhole(query));
      const { labels } = whole ? await get("labels", query) : {};
      if (!whole || opening !== this.#opening) return;
      Object.assign(this, { kpi, series });
      this.#labels = labels;
      this.#seen = { ...this.#seen, taught: this.#taught(), scored: kpi.last_scored };
      this.#viewer.open(kpi, series, whole, labels);
      this.element.classList.remove("loading");
      await this.show(known ? selection : selection());
    } finally {
      if (opening === this.#opening) this.#opening = this.element.ariaBusy = null;
    }
  }

  async update(status) {
    this.#status = status;
    const { series } = this;
    const kpi = status.kpis.find(({ name }) => name === this.kpi?.name);
    if (!kpi || this.#opening) return;
    this.kpi = kpi;
    const query = { kpi: kpi.name, series: series.id };
    const { labels } = await get("labels", query);
    if (series !== this.series || this.#opening) return;
    this.#labels = labels;
    this.#viewer.chart.set({ labels });
    this.#render();
    if (this.#seen.taught !== this.#taught()) this.#seen.changedAt = performance.now();
    const changing = performance.now() - this.#seen.changedAt < SETTLING_MS;
    if (!changing && this.#seen.scored === kpi.last_scored) return;
    const whole = await this.#loadWhole(query);
    if (!whole || this.#opening) return;
    Object.assign(this.#seen, { taught: this.#taught(), scored: kpi.last_scored });
    await this.#viewer.refresh(whole, labels);
    this.#followAlert();
    if (changing) await this.#explain();
  }

  /** Selects a span and brings it into view. */
  async show(selection) {
    await Promise.all([this.#select(selection), this.#viewer.reveal(selection)]);
  }

  onKey(key, event) {
    const kind = KINDS.find((each) => each.key === key)?.kind ?? (key === "x" && "unmark");
    const action = {
      ArrowLeft: () => this.#viewer.pan(-0.25),
      ArrowRight: () => this.#viewer.pan(0.25),
      ArrowUp: () => this.#viewer.zoom(0.5),
      ArrowDown: () => this.#viewer.zoom(2),
      v: () => this.#select({ title: "Selection", ...this.#onGrid(this.#viewer.range.start, this.#viewer.range.end) }),
      u: undo,
    }[key];
    // A held key must not judge a whole queue.
    if (kind && !event.repeat) this.#judge(kind);
    if (this.series) action?.();
    return Boolean(kind || action) || this.#tools.choose(Number(key));
  }

  close() {
    this.#opening = {};
    this.#viewer.close();
  }

  #taught() {
    return JSON.stringify([this.kpi.training, this.#labels]);
  }

  /** An alert that is still firing grows, and a verdict should cover all of it. */
  #followAlert() {
    const { selection } = this;
    const alike = selection?.group ? this.fleetEvents : selection?.fired ? this.alerts : [];
    const grown = alike.find((alert) => alert.start === selection.start);
    if (grown) selection.end = Math.max(selection.end, grown.end);
    this.#viewer.chart.set({});
    this.#render();
  }

  async #select(selection) {
    this.selection = selection ?? null;
    this.#explanation = null;
    this.#viewer.select(this.selection);
    this.#render();
    await this.#explain();
  }

  async #explain() {
    const { selection } = this;
    if (selection?.time == null || selection !== this.#viewer.chart.scene.selection) return;
    const explanation = await this.#loadExplanation({ kpi: this.kpi.name, series: this.series.id, time: selection.time });
    if (!explanation || selection !== this.selection) return;
    this.#explanation = explanation;
    this.#render();
  }

  #tap(x) {
    const { chart } = this.#viewer;
    const near = { start: chart.timeAt(x - REACH_PIXELS), end: chart.timeAt(x + REACH_PIXELS) };
    const { start } = this.#onGrid(chart.timeAt(x), chart.timeAt(x));
    this.#select(this.alerts.find((alert) => overlaps(alert, near)) ?? { title: "Point", start, end: start, time: start });
  }

  #drag(from, tool) {
    const [viewer, { chart, range }] = [this.#viewer, this.#viewer];
    if (tool === "move" || !this.series || this.#opening) {
      return { move: (x) => viewer.move(range.start - ((x - from) / chart.width) * (range.end - range.start)) };
    }
    const began = chart.timeAt(from);
    const span = (x) => this.#onGrid(Math.min(began, chart.timeAt(x)), Math.max(began, chart.timeAt(x)));
    const restore = () => chart.set({ selection: this.selection });
    return {
      move: (x) => chart.set({ selection: { ...span(x), colour: tool === "unmark" ? "text" : tool } }),
      end: (x) => this.#write(tool, span(x)).then(restore),
      cancel: restore,
    };
  }

  /** On the KPI's steps, and within the history. */
  #onGrid(start, end) {
    const [{ step }, { history }] = [this.kpi, this.#viewer.whole];
    const snap = (time) => Math.min(history.end, Math.max(history.start, Math.round(time / step) * step));
    return { start: snap(start), end: snap(end) };
  }

  #judge(kind) {
    if (this.#status?.writes === "off") toast(READ_ONLY);
    else if (this.selection) this.#write(kind, this.selection);
    else toast("Select an alert or a span first");
  }

  #write(kind, span) {
    const name = span.kpi ?? this.kpi.name;
    const match = this.#tools.wholeKpi && name === this.kpi.name ? {} : (span.match ?? this.series.labels);
    return kind === "unmark" ? unmark(name, span, match) : mark(name, kind, span, match, span.onVerdict?.(kind));
  }

  #renderSelection() {
    const { selection } = this;
    const verdicts = selection && selection === this.#viewer.chart.scene.selection ? this.verdictsOn(selection) : [];
    const why = { selection, explanation: this.#explanation, verdicts, unit: this.kpi?.unit, writable: this.#status.writes !== "off" };
    refill(this.#why, why, () => selectionPanel(why, (kind) => this.#judge(kind)));
  }

  #render() {
    const { kpi, series } = this;
    const [labels, { fired, flags, flagged }, writable] = [this.#labels, this.#viewer.whole, this.#status.writes !== "off"];
    const { top_series, last_scored, ...steady } = kpi;
    refill(this.#head, [steady, series.id, flagged], () => heading(kpi, series, flagged, this.#viewer.links));
    this.#renderSelection();
    const model = { kpi: steady, fired: fired.length, flagged: flags.length };
    refill(this.#model, model, () => modelPanel(model));
    this.#budget.show(kpi);
    const listed = { labels, store: this.#status.label_store, writable };
    const select = ({ kind, start, end }) => this.show({ title: `Marked ${kind}`, start, end });
    refill(this.#labelList, listed, () => labelsPanel(listed, select));
    this.#tools.update(kpi, writable);
    this.#onRender();
  }
}

function heading(kpi, series, flagged, links) {
  const link = el("a", { href: reviewLink(kpi.name, series), "data-id": "kpi" }, kpi.name);
  return [
    el("div.title", el("h1", link, " ", el("span.series", seriesName(series.labels, ""))), seriesBadges(kpi, flagged), trainingBadge(kpi)),
    el("div.source", el("code.muted", { title: kpi.query }, kpi.query), links),
    annotations(kpi),
    note(kpi),
  ];
}
