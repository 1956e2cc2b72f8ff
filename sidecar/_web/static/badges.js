// Badges and tags that give a KPI's state in a few words. Every view uses them.

import { el } from "./dom.js";
import { count, percent, sentence } from "./format.js";
import { reviewLink } from "./links.js";

const HARMLESS = new Set(["backfilling", "warming_up", "usual_gap"]);
const ROLES = {
  service: "users feel it, so an anomaly is flagged every time it happens",
  resource: "it may have habits, so bursts that recur can be treated as normal",
};

export const isFaulty = (kpi) => kpi.churning || (Boolean(kpi.not_scoring) && !HARMLESS.has(kpi.not_scoring.reason));
export const isFlagged = (kpi) => kpi.flagged > 0 || kpi.fleet_events.length > 0;
const badge = (tone, text, title) => el(`span.badge.${tone}`, { title }, text);

export function healthBadge(kpi) {
  if (isFlagged(kpi)) return badge("bad", kpi.fleet_events.length ? "Fleet anomaly" : count(kpi.flagged, "flagged", "flagged"));
  return scoringBadge(kpi);
}

/** The state of the series on show, whose `flagged` is null while it is not known, and a link if others of its KPI are flagged. */
export function seriesBadges(kpi, flagged) {
  const others = isFlagged(kpi) && (kpi.fleet_events.length ? "Fleet anomaly in this KPI" : kpi.flagged > flagged && `${count(kpi.flagged - flagged, "other series", "other series")} flagged`);
  return [flagged ? badge("bad", "Flagged now") : scoringBadge(kpi, flagged !== null), others && el("a.muted.small.link", { href: reviewLink(kpi.name) }, others)];
}

function scoringBadge(kpi, known = true) {
  const reason = kpi.not_scoring?.reason;
  if (kpi.churning) return badge("warn", "Series too short-lived");
  if (kpi.history.provisional && !reason) return badge("busy", `Scoring, history ${percent(kpi.backfill_progress)} read`, kpi.note);
  if (reason === "backfilling") return badge("busy", `Reading history ${percent(kpi.backfill_progress)}`);
  if (reason) return badge(isFaulty(kpi) ? "warn" : "busy", sentence(reason.replaceAll("_", " ")), kpi.not_scoring.detail);
  if (!kpi.fresh) return badge("warn", "Scores are old");
  return known ? badge("good", "Normal now") : badge("muted", "Not known yet", "This series has no recent score");
}

export const roleMeaning = ({ role }) => ROLES[role];
export const roleTag = (kpi) => el("span.tag.muted.role", { title: `Role ${kpi.role}: ${roleMeaning(kpi)}` }, `Role: ${kpi.role}`);

export const shadowBadge = ({ shadow }) => shadow && badge("muted", "Shadow: pages nobody", "This KPI is scored and shown, but it sends no page");
export const shadowTag = () => el("span.tag.muted", { title: "Its KPI is in shadow mode, so it paged nobody" }, "Shadow");

export const heldBackTag = ({ paged, shadow }) => !paged && !shadow && el("span.tag.muted", { title: "It was held back for a service that it calls" }, "Not paged");

export const note = (kpi) => kpi.note && el(`p.note.small.${isFaulty(kpi) || kpi.dropped ? "warn" : "muted"}`, kpi.note);

export function incidentBadge({ firing, severity, shadow }) {
  if (shadow) return badge(firing ? "warn" : "muted", `${firing ? "Would be paging" : "Would have paged"} (shadow), ${severity}`);
  return badge(firing ? "bad" : "muted", `${firing ? "Firing" : "Ended"}, ${severity}`);
}

export const verdictDots = (kinds) => kinds.map((kind) => el(`i.dot.${kind}`, { title: `Marked ${kind}` }, el("span.unseen", `marked ${kind}`)));

export const silencedTag = () => el("span.tag.good", { title: "It was flagged at the time, but the model in use would not flag it" }, "No longer flags");

export const isLearning = ({ training }) => ["waiting", "running"].includes(training.state);

export function trainingBadge({ training }) {
  if (isLearning({ training })) return badge("busy", "Learning from labels…");
  return training.state === "failed" && badge("warn", "Training failed", training.message);
}

export function accuracyNote({ accuracy: { preference, wanted, estimated } }) {
  const [tone, text] = {
    met: ["good", "Accuracy preference met"],
    unmet: ["warn", "Accuracy preference not met"],
    unknown: ["muted", "Accuracy not measured yet"],
  }[preference];
  const title = ["precision", "recall"]
    .map((name) => `${name} ${percent(estimated[name])}, wanted ${percent(wanted[name])}`)
    .join("; ");
  return el(`span.${tone}`, { title }, text);
}
