// The cards around the chart: why a point scored as it did, the alerts, the model and the labels.

import { accuracyNote, silencedTag, trainingBadge, verdictDots } from "./badges.js";
import { el, meter, outsideLink } from "./dom.js";
import { amount, clockSeconds, count, duration, moment, percent, period, score, sentence, seriesName } from "./format.js";
import { KINDS, READ_ONLY, removeLabel } from "./labelling.js";

const MOST_LABELS = 50;
const QUIET = 0.05; // of the threshold
const ORIGINS = { pending: "not in Grafana yet", lost: "lost from Grafana" };

/** `explanation` is null while it loads, and has `error` if it could not. */
export function selectionPanel({ selection, explanation, verdicts, unit, writable }, onVerdict) {
  if (!selection) return el("p.muted", "Click an alert or any point to see why it scored as it did.");
  const alarm = selection.fired || selection.group;
  const outdated = selection.fired && explanation?.flag === false; // why it was asked, before the model changed
  const kinds = KINDS.map((each) => (each.kind === "normal" && !alarm ? { ...each, verdict: "Normal" } : each));
  return [
    el("div.card-head", el("h2", selection.title), el("span.muted", period(selection.start, selection.end))),
    el("div.explanation", selection.reason && !outdated && el("p.asked", sentence(selection.reason)), selection.time != null && reasons(selection, explanation, unit)),
    verdictButtons(kinds, verdicts, writable, onVerdict),
  ];
}

export function verdictButtons(kinds, given, writable, onVerdict) {
  const button = ({ kind, key, verdict, meaning }) =>
    el(
      `button.verdict.${kind}`,
      { title: meaning, disabled: !writable, "data-id": kind, "aria-keyshortcuts": key, "aria-pressed": String(given.includes(kind)), onclick: () => onVerdict(kind) },
      verdict,
      el("kbd.pointer-only", { "aria-hidden": "true" }, key.toUpperCase()),
    );
  return [
    el("div.verdicts", { role: "group", "aria-label": "Verdict" }, kinds.map(button)),
    !writable && el("p.muted.small", READ_ONLY),
  ];
}

function reasons(selection, explanation, unit) {
  if (!explanation) return el("p.muted", "Working out why…");
  if (explanation.error) return el("p.warn", sentence(explanation.error));
  const { value, expected, threshold, flag } = explanation;
  const figure = (name, text, tone = "") => el("div", el("dt", name), el(`dd.${tone}`, text));
  const figures = el(
    "dl.figures",
    { title: `At ${clockSeconds(explanation.time)}` },
    figure("Value", amount(value, unit)),
    figure("Expected", amount(expected, unit)),
    figure("Score", score(explanation.score), flag ? "bad" : ""),
    figure("Flags at", score(threshold), "muted"),
  );
  if (explanation.score == null && !flag) return [figures, el("p.muted", value == null ? "There is no data at this point." : "There was too little history to score this point.")];
  const verdict = whyNotFlagged(selection, explanation);
  // Some feature always adds the most, but near a score of nothing it is only noise.
  if (!flag && explanation.score < QUIET * threshold) return [figures, el("p.muted", `${verdict} Its score is far below the threshold.`)];
  const item = ({ text, weight }) => el("li", { title: `${percent(weight)} of what raised the score` }, el("span", sentence(text)), meter(weight, flag ? "bad" : ""));
  const lead = flag ? el("p.cause", sentence(explanation.reason ?? "")) : el("p.muted.small", `${verdict} What raises its score:`);
  return [figures, lead, el("ul.reasons", explanation.reasons.map(item))];
}

function whyNotFlagged(selection, { score, threshold }) {
  if (score >= threshold) return "Not flagged despite its score, because of the KPI's direction, min_deviation or min_duration, its calendar, or a label.";
  if (selection.fired) return "The model in use does not flag this.";
  return selection.group ? "Alone, this series is not flagged." : "Not flagged.";
}

/** A KPI's `annotations`. Only a web address becomes a link. */
export function annotations(kpi) {
  const entry = ([name, text]) => {
    const title = sentence(name.replace(/_url$/, "").replaceAll("_", " "));
    return /^https?:\/\/\S+$/i.test(text) ? outsideLink(title, text) : el("span.muted", `${title}: ${text}`);
  };
  const entries = Object.entries(kpi.annotations);
  return entries.length > 0 && el("p.annotations.small", entries.map(entry));
}

export function alertsPanel(rows, onSelect) {
  const item = ({ alert, current, verdicts, silenced }) =>
    el(
      "button.row",
      { "data-id": alert.start, "aria-current": current && "true", onclick: () => onSelect(alert) },
      el("span.name", period(alert.start, alert.end)),
      verdictDots(verdicts),
      silenced && silencedTag(),
      !alert.fired && el("span.tag.muted", alert.title),
    );
  return [
    el("div.card-head", el("h2", "Alerts of this series"), rows.length > 1 && el("span.muted.pointer-only", el("kbd", "J"), " ", el("kbd", "K"))),
    rows.length ? el("ul.list", rows.map((row) => el("li", item(row)))) : el("p.muted.small", "None in its stored history."),
  ];
}

export function modelPanel({ kpi, fired, flagged }) {
  const { training, accuracy } = kpi;
  const row = (name, ...content) => [el("dt", name), el("dd", content)];
  const measure = (name) => `${percent(accuracy.estimated[name])}, wanted ${percent(accuracy.wanted[name])}`;
  return [
    el("div.card-head", el("h2", "Model"), trainingBadge(kpi) || accuracyNote(kpi)),
    training.effect && el("p", el("b", sentence(training.effect))),
    el("p", sentence(training.message || "Nothing is learnt yet: mark an alert to teach it.")),
    el(
      "dl.facts",
      row("Method", kpi.method),
      kpi.history.seconds > 0 && row("Scores rest on", `${duration(kpi.history.seconds)} of history`),
      training.trained_at && row("Trained", moment(Math.round(training.trained_at))),
      accuracy.estimated.precision != null && row("Precision", measure("precision")),
      accuracy.estimated.recall != null && row("Recall", measure("recall")),
      row("This series", `Flagged ${count(fired, "time")} so far. With today's model and labels: `, el("b", String(flagged))),
    ),
  ];
}

export function labelsPanel({ labels, store, writable }, onSelect) {
  const item = (label) => {
    const notes = [seriesName(label.match, "all series"), ORIGINS[label.origin], label.unused, label.author, label.text];
    const name = `${sentence(label.kind)}, ${period(label.start, label.end)}`;
    return el(
      "li",
      el(
        "button.row",
        { "data-id": label.id, title: notes.filter(Boolean).join("\n"), onclick: () => onSelect(label) },
        el(`i.dot.${label.kind}`),
        el("span.name", name, el("span.muted.small", notes.filter(Boolean).join(" · "))),
      ),
      writable && el("button.quiet", { "aria-label": `Remove: ${name}`, onclick: () => removeLabel(label) }, "Remove"),
    );
  };
  const older = labels.length - MOST_LABELS;
  return [
    el("div.card-head", el("h2", "Labels"), el("span.muted", store === "grafana" ? "Saved to Grafana" : "Saved in the sidecar")),
    labels.length ? el("ul.list", labels.slice(-MOST_LABELS).reverse().map(item)) : el("p.muted", "None on this series. Give a verdict, or drag across the chart."),
    older > 0 && el("p.muted.small", `The chart also shows ${count(older, "older label")}.`),
  ];
}
