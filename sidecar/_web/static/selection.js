// A selection is what a verdict would be about. It names its own KPI and series, so that it can be judged
// before its chart has loaded.
//
// It has `title`, `kpi`, `start`, `end`, and either a `series` or, for a fleet anomaly, a `group`. It may have
// `time`, the point to explain; `reason`, why the page asks about it; `fired`, if it was an alert; and
// `review`, if it is a long span to look through.

export const overlaps = (a, b) => a.start <= b.end && a.end >= b.start;

/** Whether the model in use scores the time of an alert, and does not flag it. */
export function isSilenced(alert, { start, interval, score, flags }) {
  return score[Math.floor((alert.start - start) / interval)] != null && !flags.some((flag) => overlaps(alert, flag));
}

export function fleetSelection(kpi, { start, end, time, ...group }) {
  const reason = "Many series of this KPI moved at once. A verdict here applies to all of them.";
  return { title: "Fleet anomaly", kpi, group, start, end, time, reason };
}

/** The label that counts as the verdict on a span: the most specific of those that overlap it. */
export function standingLabel(labels, span) {
  const length = ({ start, end }) => end - start;
  // A label that only touches a longer span is not a verdict on it, unless the span is an alert.
  const isAbout = (label) => span.fired || 2 * length(label) >= length(span);
  const found = labels.filter((label) => overlaps(label, span) && isAbout(label) && !(span.group && label.exact));
  const isReview = (label) => label.kind === "reviewed";
  return found.sort((a, b) => isReview(a) - isReview(b) || length(a) - length(b) || b.exact - a.exact)[0];
}
