// Draws the content of the chart's two plots: lines, the expected range, the fleet, calendar spans, flags, labels and events.

import { sentence } from "./format.js";
import { presentRuns } from "./sparkline.js";
import { colour } from "./theme.js";

// Pixels
const LANE = 6; // the height of a label's bar
const LEAST_SPAN_WIDTH = 3;
const EVENT_TEXT_WIDTH = { least: 40, most: 220 };

export function paintValues(plot, scene, lines) {
  const { box } = plot;
  const { flags, fired } = scene.points;
  const bar = barPainter(plot, scene);
  plot.clipped(() => {
    paintBand(plot, scene);
    for (const span of [...namedSpans(scene), ...scene.labels]) bar(span, colour(span.kind, 0.12));
    for (const flag of flags) bar(flag, colour("bad", 0.11));
    if (scene.fleet && scene.selection) paintFleet(plot, scene);

    plot.line(lines.times, lines.lastWeek, colour("last-week"), 1);
    plot.line(lines.times, lines.yesterday, colour("yesterday"), 1);
    plot.line(lines.times, lines.values, colour("line"), 1.4);
    plot.line(lines.times, lines.flagged, colour("bad"), 1.8);
    paintLonePoints(plot, scene);

    const longestFirst = scene.labels.toSorted((a, b) => b.end - b.start - (a.end - a.start));
    for (const label of longestFirst) bar(label, colour(label.kind), box.top, LANE);
    for (const alert of fired) bar(alert, colour("muted", 0.6), box.top + box.height - LANE / 2, LANE / 2);
    for (const flag of flags) bar(flag, colour("bad"), box.top + box.height - LANE / 2, LANE / 2);
    paintSpanNames(plot, scene);
    paintEvents(plot, scene);
    if (scene.selection) paintSelection(plot, scene);
  });
}

export function paintScores(plot, scene, lines) {
  const bar = barPainter(plot, scene);
  plot.clipped(() => {
    plot.line(lines.starts, scene.points.score, colour("muted"), 1, colour("muted", 0.18));
    for (const flag of scene.points.flags) bar(flag, colour("bad", 0.11));
    plot.rule({ value: scene.points.threshold }, colour("bad", 0.7), [3, 3]);
  });
}

/** A span's left edge and width. A very short span is widened until it can be seen. */
function extent(plot, { step }, { start, end }) {
  const [left, right] = [plot.x(start - step / 2), plot.x(end + step / 2)];
  const width = Math.max(right - left, LEAST_SPAN_WIDTH);
  return [(left + right - width) / 2, width];
}

/** Gives a function that fills a span of time, by default over the whole height of the plot. */
function barPainter(plot, scene) {
  return (span, style, top = plot.box.top, height = plot.box.height) => {
    const [left, width] = extent(plot, scene, span);
    plot.pen.fillStyle = style;
    plot.pen.fillRect(left, top, width, height);
  };
}

const bucketMiddle = ({ start, interval }, step, i) => start + i * interval + (interval - step) / 2;

/** The range in which values were expected. */
function paintBand(plot, { points, step }) {
  const [{ pen }, { lower, upper }] = [plot, points];
  const x = (i) => plot.x(bucketMiddle(points, step, i));
  pen.fillStyle = colour("line", 0.12);
  for (const run of presentRuns(lower.map((low, i) => (upper[i] == null ? null : low)))) {
    pen.beginPath();
    for (const i of run) pen.lineTo(x(i), plot.y(upper[i]));
    for (const i of run.reverse()) pen.lineTo(x(i), plot.y(lower[i]));
    pen.fill();
  }
}

/** Every series of the fleet in grey. During the selected fleet anomaly, the series that moved most are in colour. */
function paintFleet(plot, { fleet, step, selection }) {
  const trace = (series, style, width) => {
    for (const { values } of series) plot.line(values.map((_, i) => bucketMiddle(fleet, step, i)), values, style, width);
  };
  trace(fleet.series, colour("muted", 0.25), 1);
  const drivers = fleet.series.filter(({ driver }) => driver);
  plot.clipped(() => trace(drivers, colour("anomaly", 0.85), 1.3), plot.x(selection.start - step), plot.x(selection.end + step));
}

/** Holidays, maintenance windows, and the time before a series began, when its history comes from the replicas that it replaced. */
function namedSpans({ points: { scheduled, history, born }, step }) {
  const spans = scheduled.map((span) => ({ ...span, name: sentence(span.kind) }));
  return born > history.start ? [...spans, { kind: "muted", name: "Earlier replicas", start: history.start, end: born - step }] : spans;
}

/** Writes a span's name inside it, if the name fits. */
function paintSpanNames(plot, scene) {
  const { pen, box } = plot;
  Object.assign(pen, { textAlign: "left", textBaseline: "top" });
  for (const span of namedSpans(scene)) {
    const [left, width] = extent(plot, scene, span);
    const from = Math.max(left, box.left) + LANE;
    pen.fillStyle = colour(span.kind);
    if (from + pen.measureText(span.name).width < left + width) pen.fillText(span.name, from, box.top + LANE * (span.kind === "maintenance" ? 4 : 1.5));
  }
}

/** A point with a gap on both sides is not part of any line, so it gets a dot. */
function paintLonePoints(plot, { points }) {
  const { pen } = plot;
  pen.fillStyle = colour("line");
  for (const [i] of presentRuns(points.value.max).filter((run) => run.length === 1)) {
    for (const value of [points.value.min[i], points.value.max[i]]) {
      pen.beginPath();
      pen.arc(plot.x(points.start + i * points.interval), plot.y(value), 1.6, 0, 2 * Math.PI);
      pen.fill();
    }
  }
}

/** Marks the start of each event with a line and shades its duration. Its text goes beside the line if there is room. */
function paintEvents(plot, { events, range }) {
  const { pen, box } = plot;
  const inView = events.filter(({ start, end }) => start <= range.end && (end ?? start) >= range.start).sort((a, b) => a.start - b.start);
  const starts = inView.map(({ start }) => Math.max(plot.x(start), box.left));
  let writtenTo = box.left;
  inView.forEach(({ start, end, text }, i) => {
    const x = plot.x(start);
    pen.fillStyle = colour("changed", 0.08);
    pen.fillRect(x, box.top, plot.x(end ?? start) - x, box.height);
    plot.rule({ time: start }, colour("changed", 0.8), [2, 2]);
    pen.fillStyle = colour("changed");
    pen.beginPath();
    for (const [right, down] of [[-4, 0], [4, 0], [0, LANE + 1]]) pen.lineTo(x + right, box.top + down);
    pen.fill();

    // The text goes to the right of the line, unless it does not fit there and the left has more room.
    const [before, after] = [starts[i] - writtenTo, (starts[i + 1] ?? box.left + box.width) - starts[i]].map((room) => room - 2 * LANE);
    const leftwards = before > after && after < pen.measureText(text).width;
    const room = Math.min(leftwards ? before : after, EVENT_TEXT_WIDTH.most);
    const shown = room < EVENT_TEXT_WIDTH.least ? "" : shortened(pen, text, room);
    const place = [shown, starts[i] + (leftwards ? -LANE : LANE), box.top + box.height - LANE];
    Object.assign(pen, { textAlign: leftwards ? "right" : "left", textBaseline: "bottom", strokeStyle: colour("card", 0.85), lineWidth: 3 });
    pen.strokeText(...place);
    pen.fillText(...place);
    writtenTo = starts[i] + (leftwards ? 0 : pen.measureText(shown).width + LANE);
  });
}

function shortened(pen, text, width) {
  if (pen.measureText(text).width <= width) return text;
  const letters = [...text].slice(0, width / 3); // no letter is narrower than 3 pixels
  while (letters.length && pen.measureText(`${letters.join("")}…`).width > width) letters.pop();
  return `${letters.join("")}…`;
}

function paintSelection(plot, scene) {
  const [{ pen, box }, { selection }] = [plot, scene];
  const [left, width] = extent(plot, scene, selection);
  if (selection.colour) barPainter(plot, scene)(selection, colour(selection.colour, 0.18));
  Object.assign(pen, { strokeStyle: colour(selection.colour ?? "text", 0.65), lineWidth: 1 }).setLineDash([4, 3]);
  pen.strokeRect(left, box.top - 2, width, box.height + 4);
}
