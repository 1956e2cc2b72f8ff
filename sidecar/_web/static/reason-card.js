// The card beside the chart: what is selected, why one of its points did or did not page, and the verdict buttons.

import { el, meter } from "./dom.js";
import { amount, count, moment, percent, period, score, sentence } from "./format.js";
import { KINDS } from "./labelling.js";
import { investigationLink } from "./links.js";
import { verdictButtons } from "./panels.js";
import { overlaps } from "./selection.js";
import { zoneAt } from "./zone.js";

const QUIET = 0.05; // of the threshold

/** `explanation` is null while it loads, and has `error` if it could not. `scope` is a number of series if "All series" is chosen. */
export function selectionPanel({ selection, explanation, verdicts, unit, scope, writable, loading }, onVerdict) {
  if (!selection) return el("p.muted", loading ? "Loading the series…" : "Click any point to see why it was or was not flagged.");
  const alarm = selection.fired || selection.group;
  const kinds = KINDS.map((each) => (each.kind === "normal" && !alarm ? { ...each, verdict: "Normal" } : each));
  const inside = selection.time == null || overlaps(selection, { start: selection.time, end: selection.time });
  const outdated = selection.fired && inside && explanation?.flag === false; // the question was about an earlier model
  return [
    el("div.card-head", el("h2", selection.title), el("span.muted", `${period(selection.start, selection.end)} ${zoneAt(selection.end)}`)),
    el(
      "div.explanation",
      selection.reason && !outdated && el("p.asked", sentence(selection.reason)),
      selection.time == null ? el("p.muted", "Click a point to see why it was or was not flagged.") : point(selection, inside, explanation, unit),
    ),
    verdictButtons(kinds, verdicts, writable, onVerdict, () => onVerdict(null)),
    scope && el("p.warn.small", `A verdict applies to all ${count(scope, "series", "series")} of this KPI.`),
    el("a.link.small.investigate", { href: investigationLink(selection), "data-id": "investigate" }, "What else moved then?"),
  ];
}

function point(selection, inside, explanation, unit) {
  if (!explanation) return el("p.muted", "Working out why…");
  if (explanation.error) return el("p.warn", sentence(explanation.error));
  const { time, value, expected, threshold, flag, not_flagged, not_paged } = explanation;
  const figure = (name, text, tone = "") => el("div", el("dt", name), el(`dd.${tone}`, text));
  const item = ({ text, weight }) => el("li", { title: `${percent(weight)} of what raised the score` }, el("span", sentence(text)), meter(weight, flag ? "bad" : ""));
  // Some feature always adds the most to a score, but near a score of zero that is only noise.
  const telling = explanation.reasons.length > 0 && (flag || explanation.score >= QUIET * threshold);
  const unflagged = selection.group ? "This series alone is not flagged." : selection.fired && inside ? "It was flagged then, but is not with today's model and labels." : "Not flagged.";
  return [
    el("p.moment.small", `At ${moment(time)} ${zoneAt(time)}`, !inside && el("span.muted", ". This point is outside the selection, which a verdict still applies to.")),
    el(
      "dl.figures",
      figure("Value", amount(value, unit)),
      figure("Expected", amount(expected, unit)),
      figure("Score", score(explanation.score), flag ? "bad" : ""),
      figure("Flags at", score(threshold), "muted"),
    ),
    flag ? el("p.cause", sentence(explanation.reason ?? "")) : whyNot(unflagged, not_flagged),
    not_paged && whyNot("It did not page.", not_paged),
    telling && [!flag && el("p.muted.small", "What raised its score:"), el("ul.reasons", explanation.reasons.map(item))],
  ];
}

/** The server writes configuration keys between backticks. */
function whyNot(lead, { cause, text }) {
  return el("p.why-not", { "data-cause": cause }, el("b", lead), " ", text.split("`").map((part, i) => (i % 2 ? el("code", part) : part)));
}
