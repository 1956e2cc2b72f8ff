// An incident as Markdown, for a post-mortem.

import { el, toast } from "./dom.js";
import { amount, clockSeconds, date, dates, duration, seriesName, zone } from "./format.js";
import { EVENT_SOURCES } from "./incident-lanes.js";
import { KINDS } from "./labelling.js";
import { incidentLink } from "./links.js";

/** Users' text must not become markup, a link or another table cell. An underscore within a word is no markup. */
const text = (words) => String(words).replace(/\s+/g, " ").replace(/[\\`*[\]<>|&~]|(?<![\p{L}\p{N}])_|_(?![\p{L}\p{N}])/gu, "\\$&");
const table = (head, rows) => [head, head.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |`).join("\n");
const nameOf = (item) => text(`${item.kpi} ${seriesName((item.series ?? item.group).labels, "")}`.trim());

export function incidentMarkdown(incident, verdicts, kpis) {
  const { group, start, end, raised, firing, severity, members, moved, coincident, events, suspects, calls, linked } = incident;
  const at = (time) => (date(time) === date(start) ? clockSeconds(time) : `${date(time)} ${clockSeconds(time)}`);
  const series = [...members, ...moved];
  const timeline = [
    ...events.map((event) => [event.start, `Change: ${text(event.text)}`]),
    ...series.map((each) => [each.start, `${nameOf(each)} began to move`]),
    ...coincident.map((each) => [each.start, `Also flagged: ${nameOf(each)}`]),
    [raised, "The incident was raised"],
    ...(firing ? [] : [[end, "The incident ended"]]),
  ].sort(([a], [b]) => a - b);
  const peak = (each) => {
    const figures = [each.expected, each.peak].map((value) => text(amount(value, kpis.get(each.kpi)?.unit)));
    return [nameOf(each), ...figures, each.peak == null ? "–" : at(each.peak_time), each.flagged ? "Yes" : "No"];
  };
  const facts = [
    `When: ${dates(start, end)}, from ${at(start)} ${firing ? "and still firing at" : "to"} ${at(end)} (${duration(end - start)}). Times are in ${zone(start, end)}.`,
    `Severity: ${text(severity)}${incident.shadow ? ", in shadow mode, so it paged nobody" : ""}`,
    linked.length > 0 && `Linked along calls with: ${linked.map((each) => text(each.group)).join("; ")}`,
    `Verdict: ${verdicts.map((kind) => KINDS.find((each) => each.kind === kind).verdict).join(", ") || "none yet"}`,
    `Review page: <${new URL(incidentLink(incident), location.href)}>`,
  ];
  const sections = [
    `# Incident: ${text(group)}`,
    facts.filter(Boolean).map((fact) => `- ${fact}`).join("\n"),
    "## Suspects",
    suspects.slice(0, 5).map((each, i) => `${i + 1}. **${text(each.group)}**: ${text(each.evidence)}`).join("\n") || "No series departed clearly from the hour before.",
    calls.length > 0 && `Calls: ${calls.map((pair) => pair.map(text).join(" → ")).join("; ")}`,
    "## Timeline",
    table(["Time", "What happened"], timeline.map(([time, what]) => [at(time), what])),
    "## Peaks",
    table(["Series", "Usual", "Peak", "At", "Flagged"], series.map(peak)),
    "## Events",
    events.map((event) => `- ${at(event.start)}: ${text(event.text)} (${EVENT_SOURCES[event.source]})`).join("\n") || "No deploy or other change is on record for the hour before.",
  ];
  return `${sections.filter(Boolean).join("\n\n")}\n`;
}

/** Browsers offer `navigator.clipboard` only on HTTPS and on localhost, and a sidecar is often on neither. */
export async function copy(markdown) {
  try {
    await navigator.clipboard.writeText(markdown);
  } catch {
    const field = document.body.appendChild(el("textarea.unseen", { readonly: true }, markdown));
    field.select();
    const copied = document.execCommand("copy");
    field.remove();
    if (!copied) return toast("The browser did not allow copying", { tone: "bad" });
  }
  toast("Copied the incident as Markdown");
}
