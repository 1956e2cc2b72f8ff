// The labelling tool that the KPI view and the queue share: one series, the selection in it, and the ways to mark it.

import { get } from "./api.js";
import { note, roleTag, seriesBadges, shadowBadge, trainingBadge } from "./badges.js";
import { Budget } from "./budget.js";
import { Tools } from "./controls.js";
import { el, latestOnly, refill, report, toast } from "./dom.js";
import { DAY, moment, seriesName } from "./format.js";
import { watchGestures } from "./gestures.js";
import { KINDS, READ_ONLY, mark, selectionVerdicts, unmark } from "./labelling.js";
import { reviewLink } from "./links.js";
import { shortName } from "./names.js";
import { annotations, labelsPanel, modelPanel } from "./panels.js";
import { selectionPanel } from "./reason-card.js";
import { fleetSelection, isSilenced, overlaps, standingLabel } from "./selection.js";
import { change, isWritable, state } from "./state.js";
import { Viewer } from "./viewer.js";

const REACH_PIXELS = 6;
const SETTLING_MS = 8000; // the engine takes up a label or a model a moment after the status reports it

export class Workbench {
  #tools = new Tools();
  #viewer = new Viewer(this.#tools.actions, (time) => this.#goTo(time));
  #head = el("header.review-head");
  #why = el("section.card.why", { "aria-label": "Selection" });
  #model = el("section.card.model");
  #budget = new Budget();
  #labelList = el("section.card.labels");
  #loadWhole = latestOnly((query) => get("points", { ...query, start: 0, end: Math.ceil(state.status.time) + DAY, buckets: 600 }));
  #loadExplanation = latestOnly((query) => get("explanation", query).catch((error) => ({ error: error.message })));
  #labels = [];
  #explanation = null;
  #seen = { taught: null, scored: null, changedAt: -Infinity };
  /** While the chart does not yet show the series that was asked for: `{kpi, retry}`. */
  #opening = null;
  /** In the queue, the selection of the row on show. */
  #question = null;
  #kpiName = null;
  #options;
  /** The series on the chart. */
  series = null;

  /**
   * `lists` are the view's own cards. If `pinned`, a click only explains a point, and the selection stays.
   * `onVerdict(selection, kind)` is told of each verdict by key or button, and may return the `onRevert` for `mark`.
   */
  constructor(lists, options = {}) {
    this.#options = options;
    change({ selection: null, wholeKpi: null });
    const chart = el("section.card.chart", this.#viewer.element, this.#tools.element);
    const wide = el("div.wide", chart, el("div.details", this.#model, this.#labelList, this.#budget.element));
    this.element = el("div.review.loading", this.#head, wide, el("div.narrow", this.#why, lists));
    watchGestures(this.#viewer.chart.plot.over, {
      tap: (x) => this.isReady && this.#tap(x),
      drag: (x, secondary) => this.#drag(x, secondary ? "unmark" : this.#tools.tool),
      zoom: (factor, x) => this.#viewer.zoom(factor, this.#viewer.chart.timeAt(x)),
    });
  }

  /** Whether the chart shows the series that was last asked for. */
  get isReady() {
    return Boolean(this.series) && !this.#opening;
  }

  /** The time span on the chart. */
  get range() {
    return this.#viewer.range;
  }

  /** The series' alerts, oldest first: those that fired, and those that only the model in use would raise. */
  get alerts() {
    const { fired, flags } = this.#viewer.whole;
    const replayed = flags.filter((flag) => !fired.some((alert) => overlaps(alert, flag)));
    const all = [...fired.map((alert) => this.span("Alert", { ...alert, fired: true })), ...replayed.map((flag) => this.span("Would flag", flag))];
    return all.sort((a, b) => a.start - b.start);
  }

  /** The events of the series' fleet, oldest first. */
  get fleetEvents() {
    return this.#viewer.whole.fleet_events.map((event) => fleetSelection(this.#kpiName, event));
  }

  get #kpi() {
    return state.kpis.get(this.#kpiName);
  }

  /** A selection in the series on the chart. */
  span(title, fields) {
    return { ...fields, title, kpi: this.#kpiName, series: this.series };
  }

  isSilenced(alert) {
    return isSilenced(alert, this.#viewer.whole);
  }

  verdictsOn(selection) {
    const label = this.isReady && standingLabel(this.#labels, selection);
    return selectionVerdicts(selection, label ? [label.kind] : []);
  }

  /**
   * Turns to the series that `find` gives. A `selection` can be judged at once, while its chart loads.
   * In its place may be a function that chooses one once `alerts` is known. With a `range`, the chart shows that.
   */
  async open(kpi, find, selection, range = null) {
    const known = typeof selection === "function" ? null : selection;
    const opening = (this.#opening = { kpi });
    this.#question = this.#options.pinned ? known : null;
    this.#explanation = null;
    this.element.ariaBusy = "true";
    if (known) this.element.classList.remove("loading");
    change({ selection: known, wholeKpi: state.wholeKpi === kpi ? kpi : null });
    try {
      const series = await find();
      const query = { kpi, series: series.id };
      const whole = opening === this.#opening && (await this.#loadWhole(query));
      const { labels } = whole ? await get("labels", query) : {};
      if (!whole || opening !== this.#opening) return;
      [this.#kpiName, this.series, this.#labels, this.#opening] = [kpi, series, labels, null];
      this.#seen = { ...this.#seen, taught: this.#taught(), scored: this.#kpi.last_scored };
      this.#viewer.open(this.#kpi, series, whole, labels);
    } catch (error) {
      opening.retry = () => this.open(kpi, find, selection, range);
      throw error;
    }
    this.element.classList.remove("loading");
    const chosen = known ?? selection();
    const explained = this.#select(chosen);
    await Promise.all([explained, range ? this.#viewer.show(range) : this.#viewer.reveal(chosen)]).finally(() => {
      if (!this.#opening) this.element.ariaBusy = null;
    });
  }

  async update() {
    if (!this.isReady) return this.#opening?.retry?.();
    const [{ series }, kpi] = [this, this.#kpi];
    const [query, isStale] = [{ kpi: kpi.name, series: series.id }, () => series !== this.series || this.#opening];
    const { labels } = await get("labels", query);
    if (isStale()) return;
    this.#labels = labels;
    this.#viewer.chart.set({ labels });
    change();
    if (this.#seen.taught !== this.#taught()) this.#seen.changedAt = performance.now();
    const changing = performance.now() - this.#seen.changedAt < SETTLING_MS;
    if (!changing && this.#seen.scored === kpi.last_scored) return;
    const whole = await this.#loadWhole(query);
    if (!whole || isStale()) return;
    Object.assign(this.#seen, { taught: this.#taught(), scored: kpi.last_scored });
    await this.#viewer.refresh(whole, labels);
    if (isStale()) return;
    this.#followAlert();
    if (changing) await this.#explain();
  }

  /** Selects a span and brings it into view. */
  async show(selection) {
    await Promise.all([this.#select(selection), this.#viewer.reveal(selection)]);
  }

  /** On a narrow screen the lists are below the chart, so choosing from one must bring the chart back. */
  scrollIntoView() {
    if (this.#head.getBoundingClientRect().top < 0) scrollTo(0, 0);
  }

  onKey(key) {
    const kind = KINDS.find((each) => each.key === key)?.kind;
    const action = {
      ArrowLeft: () => this.#viewer.pan(-0.25),
      ArrowRight: () => this.#viewer.pan(0.25),
      ArrowUp: () => this.#viewer.zoom(0.5),
      ArrowDown: () => this.#viewer.zoom(2),
      v: () => this.#select(this.span("Selection", this.#onGrid(this.range.start, this.range.end))),
      Escape: () => this.#question && this.#select(this.#question),
    }[key];
    if (kind || key === "x") this.#judge(kind);
    else if (this.isReady) action?.();
    return Boolean(kind || key === "x" || action) || this.#tools.choose(Number(key));
  }

  render() {
    const kpi = state.kpis.get(this.#opening?.kpi ?? this.#kpiName);
    if (!kpi) return;
    const [{ selection }, writable] = [state, isWritable()];
    const { top_series, last_scored, ...steady } = kpi;
    const scope = state.wholeKpi === kpi.name && kpi.series;
    const why = { selection, explanation: this.#explanation, verdicts: selection && this.verdictsOn(selection), unit: kpi.unit, scope, writable, loading: !this.isReady };
    refill(this.#why, why, () => selectionPanel(why, (kind) => this.#judge(kind)));
    this.#tools.update(kpi, writable);
    const [series, flagged] = this.isReady ? [this.series, this.#viewer.whole.known ? this.#viewer.whole.flagged : null] : [selection?.series];
    refill(this.#head, [steady, series?.id, flagged], () => heading(kpi, series, flagged, this.isReady && this.#viewer.links));
    if (!this.isReady) return;
    const model = { kpi: steady, fired: this.#viewer.whole.fired.length, flagged: this.#viewer.whole.flags.length };
    refill(this.#model, model, () => modelPanel(model));
    this.#budget.show(kpi);
    const listed = { kpi: kpi.name, labels: this.#labels, store: state.status.label_store, writable };
    const select = ({ kind, start, end }) => this.isReady && this.show(this.span(`Marked ${kind}`, { start, end })).catch(report);
    refill(this.#labelList, listed, () => labelsPanel(listed, select));
  }

  close() {
    this.#opening = {};
    this.#viewer.close();
  }

  #taught() {
    return JSON.stringify([this.#kpi.training, this.#labels]);
  }

  /** An alert that is still firing grows, and a verdict should cover all of it. */
  #followAlert() {
    const { selection } = state;
    const alike = selection?.group ? this.fleetEvents : selection?.fired ? this.alerts : [];
    const grown = alike.find((alert) => alert.start === selection.start);
    for (const each of grown ? [selection, this.#question ?? selection] : []) each.end = Math.max(each.end, grown.end);
    this.#viewer.chart.set({});
    change();
  }

  async #select(selection) {
    this.#explanation = null;
    this.#viewer.select(selection);
    change({ selection });
    await this.#explain();
  }

  async #explain() {
    const { selection } = state;
    if (selection?.time == null || !this.isReady) return;
    const explanation = await this.#loadExplanation({ kpi: this.#kpiName, series: this.series.id, time: selection.time });
    if (!explanation || selection !== state.selection) return;
    this.#explanation = explanation;
    change();
  }

  /** A click explains the point under it. An alert that is too thin to hit can be clicked from nearby. */
  #tap(x) {
    const { chart } = this.#viewer;
    const near = { start: chart.timeAt(x - REACH_PIXELS), end: chart.timeAt(x + REACH_PIXELS) };
    const thin = this.alerts.find((alert) => overlaps(alert, near) && alert.end - alert.start < near.end - near.start);
    const { start: time } = this.#onGrid(chart.timeAt(x), chart.timeAt(x));
    this.#select(this.#atPoint(thin && !overlaps(thin, { start: time, end: time }) ? thin.time : time));
    this.#why.querySelector(".card-head")?.scrollIntoView({ block: "nearest" });
  }

  #goTo(time) {
    if (!this.isReady) return;
    const { history } = this.#viewer.whole;
    if (time < history.start || time > history.end) toast(`This series has points from ${moment(history.start)} to ${moment(history.end)}`);
    this.#select(this.#atPoint(this.#onGrid(time, time).start));
    this.#viewer.centre(time);
  }

  /** The selection that explains a point: the queue's question, the alert that holds the point, or the point alone. */
  #atPoint(time) {
    const point = { start: time, end: time };
    return { ...(this.#question ?? this.alerts.find((alert) => overlaps(alert, point)) ?? this.span("Point", point)), time };
  }

  /** What was dragged across becomes the selection, so that a key can correct its kind. */
  #drag(from, tool) {
    const [viewer, { chart, range }, { series }] = [this.#viewer, this.#viewer, this];
    if (tool === "move" || !this.isReady) {
      return { move: (x) => viewer.move(range.start - ((x - from) / chart.width) * (range.end - range.start)) };
    }
    const began = chart.timeAt(from);
    const span = (x) => this.span("Selection", this.#onGrid(Math.min(began, chart.timeAt(x)), Math.max(began, chart.timeAt(x))));
    const end = (x) => {
      if (!this.isReady || series !== this.series) return;
      const selection = span(x);
      this.#select(selection);
      if (tool === "unmark") unmark(selection, this.verdictsOn(selection));
      else if (tool !== "select") mark(selection, tool, this.verdictsOn(selection));
    };
    return {
      move: (x) => chart.set({ selection: { ...span(x), colour: KINDS.some(({ kind }) => kind === tool) ? tool : "text" } }),
      end,
      cancel: () => chart.set({ selection: state.selection }),
    };
  }

  /** Rounds a span to the KPI's steps, and keeps it within the history. */
  #onGrid(start, end) {
    const [{ step }, { history }] = [this.#kpi, this.#viewer.whole];
    const snap = (time) => Math.min(history.end, Math.max(history.start, Math.round(time / step) * step));
    return { start: snap(start), end: snap(end) };
  }

  /** With no `kind`, it removes the verdict. */
  #judge(kind) {
    // After the anomalies of a span to review have been dragged across, "reviewed" means the whole span.
    const selection = kind === "reviewed" && this.#question?.review ? this.#question : state.selection;
    if (!isWritable()) return toast(READ_ONLY);
    if (!selection) return toast(this.isReady ? "Select an alert or a span first" : "Nothing was marked: the series is still loading");
    const before = this.verdictsOn(selection);
    if (!kind) return unmark(selection, before, this.#withItsLabel(selection));
    // The label is sent first, because moving on to another KPI's row clears "All series".
    let onRevert = null;
    mark(selection, kind, before, (undone) => onRevert?.(undone));
    onRevert = this.#options.onVerdict?.(selection, kind);
  }

  /** A verdict with loose edges is removed whole, so that no slivers of it are left beside the selection. */
  #withItsLabel(selection) {
    const label = this.isReady && selection.fired && standingLabel(this.#labels, selection);
    if (!label || label.end - label.start > 3 * (selection.end - selection.start + this.#kpi.step)) return selection;
    return { start: Math.min(label.start, selection.start), end: Math.max(label.end, selection.end) };
  }
}

/** `flagged` is undefined while the series loads. */
function heading(kpi, series, flagged, links) {
  const link = el("a", { href: reviewLink(kpi.name, series), "data-id": "kpi" }, kpi.name);
  const [short, full] = series ? [shortName(kpi.name, series.labels), seriesName(series.labels, "")] : ["", ""];
  const badges = [flagged !== undefined && seriesBadges(kpi, flagged), shadowBadge(kpi), trainingBadge(kpi)];
  return [
    el("div.title", el("h1", link, " ", el("span.series", { title: full }, short)), badges),
    el("div.source", roleTag(kpi), el("code.muted", { title: kpi.query }, kpi.query), links),
    full.length > short.length && el("details.all-labels.small.muted", el("summary", "All labels of this series"), full),
    annotations(kpi),
    note(kpi),
  ];
}
