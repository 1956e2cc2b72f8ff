// The cards around the chart: the verdict buttons, the alerts, the model and the labels.

import { accuracyNote, roleMeaning, silencedTag, trainingBadge, verdictDots } from "./badges.js";
import { el, outsideLink } from "./dom.js";
import { count, duration, moment, percent, period, sentence, seriesName } from "./format.js";
import { READ_ONLY, removeLabel } from "./labelling.js";

const MOST_LABELS = 50;
const ORIGINS = { pending: "not in Grafana yet", lost: "lost from Grafana" };

/** `given` is the kinds that are shown as pressed. If there are any, a further button calls `onClear`. */
export function verdictButtons(kinds, given, writable, onVerdict, onClear) {
  const keyHint = (key) => el("kbd.pointer-only", { "aria-hidden": "true" }, key.toUpperCase());
  const button = ({ kind, key, verdict, meaning }) =>
    el(
      `button.verdict.${kind}`,
      { title: meaning, disabled: !writable, "data-id": kind, "aria-keyshortcuts": key, "aria-pressed": String(given.includes(kind)), onclick: () => onVerdict(kind) },
      verdict,
      keyHint(key),
    );
  const clear = writable && onClear && given.length > 0;
  return [
    el(
      "div.verdicts",
      { role: "group", "aria-label": "Verdict" },
      kinds.map(button),
      clear && el("button.verdict.quiet", { "data-id": "clear", "aria-keyshortcuts": "x", onclick: () => onClear() }, "Remove verdict", keyHint("x")),
    ),
    !writable && el("p.muted.small", READ_ONLY),
  ];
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
    rows.length ? el("ul.list", rows.map((row) => el("li", item(row)))) : el("p.muted.small", "This series has no alert in its stored history."),
  ];
}

export function modelPanel({ kpi, fired, flagged }) {
  const { training, accuracy } = kpi;
  const row = (name, ...content) => [el("dt", name), el("dd", content)];
  const measure = (name) => `${percent(accuracy.estimated[name])}, wanted ${percent(accuracy.wanted[name])}`;
  return [
    el("div.card-head", el("h2", "Model"), trainingBadge(kpi) || accuracyNote(kpi)),
    training.effect && el("p", el("b", sentence(training.effect))),
    el("p", sentence(training.message || "The model has learnt nothing from you yet. Give a verdict on an alert to teach it.")),
    el(
      "dl.facts",
      row("Method", kpi.method),
      row("Role", `${kpi.role}: ${roleMeaning(kpi)}`),
      row("KPI's time zone", kpi.timezone),
      kpi.history.seconds > 0 && row("Scores are based on", `${duration(kpi.history.seconds)} of history`),
      training.trained_at && row("Trained", moment(Math.round(training.trained_at))),
      accuracy.estimated.precision != null && row("Precision", measure("precision")),
      accuracy.estimated.recall != null && row("Recall", measure("recall")),
      row("This series", `It has had ${count(fired, "alert")}. Today's model and labels would give `, el("b", String(flagged)), "."),
    ),
  ];
}

export function labelsPanel({ kpi, labels, store, writable }, onSelect) {
  const item = (label) => {
    const notes = [label.exact ? "this series" : seriesName(label.match, "all series"), label.author && `by ${label.author}`, ORIGINS[label.origin], label.unused, label.text];
    const name = `${sentence(label.kind)}, ${period(label.start, label.end)}`;
    return el(
      "li",
      el(
        "button.row",
        { "data-id": label.id, title: notes.filter(Boolean).join("\n"), onclick: () => onSelect(label) },
        el(`i.dot.${label.kind}`),
        el("span.name", name, el("span.muted.small", notes.filter(Boolean).join(" · "))),
      ),
      writable && el("button.quiet", { "aria-label": `Remove: ${name}`, onclick: () => removeLabel(kpi, label) }, "Remove"),
    );
  };
  const older = labels.length - MOST_LABELS;
  return [
    el("div.card-head", el("h2", "Labels"), el("span.muted", store === "grafana" ? "Saved to Grafana" : "Saved in the sidecar")),
    labels.length ? el("ul.list", labels.slice(-MOST_LABELS).reverse().map(item)) : el("p.muted", "This series has no labels yet. Give a verdict, or drag across the chart."),
    older > 0 && el("p.muted.small", `The chart also shows ${count(older, "older label")}.`),
  ];
}
