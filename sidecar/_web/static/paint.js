// What the chart shows besides its lines: band, fleet, calendar, flags, labels, selection and threshold.

import { sentence } from "./format.js";
import { presentRuns } from "./sparkline.js";
import { colour } from "./theme.js";

const LABEL_LANE = 6; // pixels

/** Runs `paint` clipped to the plotted area, with helpers that work in canvas pixels. */
function within(plot, scene, paint) {
  if (!scene.points) return;
  const { ctx: pen, bbox: box } = plot;
  const x = (time) => plot.valToPos(time, "x", true);
  const y = (value) => plot.valToPos(value, "y", true);
  /** A span's left edge and width. However short it is, it stays visible. */
  const extent = ({ start, end }) => {
    const [left, right] = [x(start - scene.step / 2), x(end + scene.step / 2)];
    const width = Math.max(right - left, 3 * devicePixelRatio);
    return [(left + right - width) / 2, width];
  };
  const bar = (span, style, top = box.top, height = box.height) => {
    const [left, width] = extent(span);
    pen.fillStyle = style;
    pen.fillRect(left, top, width, height);
  };
  pen.save();
  pen.beginPath();
  pen.rect(box.left, box.top, box.width, box.height);
  pen.clip();
  paint({ pen, box, x, y, extent, bar });
  pen.restore();
}

export function paintBehind(plot, scene) {
  within(plot, scene, ({ pen, box, x, y, bar }) => {
    const { start, interval, lower, upper, flags } = scene.points;
    const middle = (i) => x(start + i * interval + (interval - scene.step) / 2);
    pen.fillStyle = colour("line", 0.12);
    for (const run of presentRuns(lower.map((low, i) => (upper[i] == null ? null : low)))) {
      pen.beginPath();
      for (const i of run) pen.lineTo(middle(i), y(upper[i]));
      for (const i of run.reverse()) pen.lineTo(middle(i), y(lower[i]));
      pen.fill();
    }
    for (const span of [...namedSpans(scene), ...scene.labels]) bar(span, colour(span.kind, 0.12));
    for (const flag of flags) bar(flag, colour("bad", 0.11));
    if (scene.fleet && scene.selection) paintFleet({ pen, box, x, y }, scene);
  });
}

/** Every series in grey, and during the event those that drove it in colour. */
function paintFleet({ pen, box, x, y }, { fleet, step, selection }) {
  const trace = (series, style, width) => {
    Object.assign(pen, { strokeStyle: style, lineWidth: width * devicePixelRatio });
    for (const { values } of series) {
      for (const run of presentRuns(values)) {
        pen.beginPath();
        for (const i of run) pen.lineTo(x(fleet.start + i * fleet.interval + (fleet.interval - step) / 2), y(values[i]));
        pen.stroke();
      }
    }
  };
  trace(fleet.series, colour("muted", 0.25), 1);
  const [left, right] = [x(selection.start - step), x(selection.end + step)];
  pen.beginPath();
  pen.rect(left, box.top, right - left, box.height);
  pen.clip();
  trace(fleet.series.filter(({ driver }) => driver), colour("anomaly", 0.85), 1.3);
}

export function paintOver(plot, scene) {
  within(plot, scene, (tools) => {
    const { box, bar } = tools;
    const lane = LABEL_LANE * devicePixelRatio;
    const longestFirst = scene.labels.toSorted((a, b) => b.end - b.start - (a.end - a.start));
    for (const label of longestFirst) bar(label, colour(label.kind), box.top, lane);
    for (const alert of scene.points.fired) bar(alert, colour("muted", 0.6), box.top + box.height - lane / 2, lane / 2);
    for (const flag of scene.points.flags) bar(flag, colour("bad"), box.top + box.height - lane / 2, lane / 2);
    paintNames(tools, scene);
    paintLonePoints(tools, scene);
    if (scene.selection) paintSelection(tools, scene.selection);
  });
}

/** Holidays and maintenance windows, and the time in which a young series has the points of those that it replaced. */
function namedSpans({ points: { scheduled, history, born }, step }) {
  const spans = scheduled.map((span) => ({ ...span, name: sentence(span.kind) }));
  return born > history.start ? [...spans, { kind: "muted", name: "Earlier replicas", start: history.start, end: born - step }] : spans;
}

/** Where there is room. */
function paintNames({ pen, box, extent }, scene) {
  const gap = LABEL_LANE * devicePixelRatio;
  Object.assign(pen, { font: `${11 * devicePixelRatio}px ${getComputedStyle(document.body).fontFamily}`, textAlign: "left", textBaseline: "top" });
  for (const span of namedSpans(scene)) {
    const [[left, width], text] = [extent(span), span.name];
    const from = Math.max(left, box.left) + gap;
    pen.fillStyle = colour(span.kind);
    if (from + pen.measureText(text).width < left + width) pen.fillText(text, from, box.top + gap * (span.kind === "maintenance" ? 4 : 1.5));
  }
}

/** A point with a gap on both sides is on no line. */
function paintLonePoints({ pen, x, y }, { points }) {
  pen.fillStyle = colour("line");
  for (const [i] of presentRuns(points.value.max).filter((run) => run.length === 1)) {
    for (const value of [points.value.min[i], points.value.max[i]]) {
      pen.beginPath();
      pen.arc(x(points.start + i * points.interval), y(value), 1.6 * devicePixelRatio, 0, 2 * Math.PI);
      pen.fill();
    }
  }
}

function paintSelection({ pen, box, extent, bar }, selection) {
  const [left, width] = extent(selection);
  if (selection.colour) bar(selection, colour(selection.colour, 0.18));
  pen.strokeStyle = colour(selection.colour ?? "text", 0.65);
  pen.lineWidth = devicePixelRatio;
  pen.setLineDash([4 * devicePixelRatio, 3 * devicePixelRatio]);
  pen.strokeRect(left, box.top - 2, width, box.height + 4);
}

export function paintThreshold(plot, scene) {
  within(plot, scene, ({ pen, box, y, bar }) => {
    for (const flag of scene.points.flags) bar(flag, colour("bad", 0.11));
    pen.strokeStyle = colour("bad", 0.7);
    pen.lineWidth = devicePixelRatio;
    pen.setLineDash([3 * devicePixelRatio, 3 * devicePixelRatio]);
    pen.beginPath();
    pen.moveTo(box.left, y(scene.points.threshold));
    pen.lineTo(box.left + box.width, y(scene.points.threshold));
    pen.stroke();
  });
}
