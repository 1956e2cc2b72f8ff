// Gives verdicts and undoes them. Each takes effect on the page at once, and is then sent to the server in order.

import { post, queryString, remove } from "./api.js";
import { isLearning } from "./badges.js";
import { dismissToast, toast } from "./dom.js";
import { period, sentence } from "./format.js";
import { shortName } from "./names.js";
import { change, isWritable, quietSince, state } from "./state.js";

export const KINDS = [
  { kind: "anomaly", key: "a", name: "Anomaly", verdict: "Real anomaly", meaning: "Something was wrong in this span" },
  { kind: "normal", key: "n", name: "Normal", verdict: "False alarm", meaning: "Nothing was wrong in this span" },
  { kind: "reviewed", key: "r", name: "Reviewed", verdict: "Reviewed", meaning: "Every anomaly in this span is marked, and the rest is normal" },
  { kind: "maintenance", key: "m", name: "Maintenance", verdict: "Maintenance", meaning: "Do not alert in this span, and do not learn from it" },
  { kind: "changed", key: "c", name: "Changed", verdict: "Changed", meaning: "A new normal level starts here" },
];

export const READ_ONLY = "Labelling is off at this address until web.token_file is set.";

const trainingNews = new Map(); // what was last announced of each KPI's training
let writes = Promise.resolve();
let presses = 0; // only the latest verdict or undo may show its message

addEventListener("beforeunload", (event) => state.unsaved && event.preventDefault());

export const canUndo = () => state.actions.length > 0;

/** Takes back the user's latest action, whether or not it has been saved yet. */
export const undo = () => (canUndo() ? takeBack(state.actions.at(-1)) : toast("There is nothing to undo"));

/**
 * Labels a selection. `before` is the verdicts that it showed until now.
 * `onRevert(undone)` is called when the label is undone, or with false if it could not be saved.
 */
export function mark(selection, kind, before, onRevert) {
  const { body, words } = target(selection);
  const action = { subject: subjectOf(selection), kpis: [selection.kpi], before, after: [kind], onRevert };
  return act({ ...action, text: `Marked ${kind}: ${words}`, needless: "That is marked already" }, () => post("labels", { ...body, kind }));
}

/** Cuts `span` out of the labels of the selection's series. */
export function unmark(selection, before, span = selection) {
  const { body, words } = target({ ...selection, start: span.start, end: span.end });
  const action = { subject: subjectOf(selection), kpis: [selection.kpi], before, after: [] };
  return act({ ...action, text: `Unmarked ${words}`, needless: "There is no label there" }, () => post("unmark", body));
}

export function removeLabel(kpi, label) {
  const text = `Removed the ${label.kind} label of ${period(label.start, label.end)}`;
  return act({ subject: label.id, kpis: [kpi], after: [], text }, () => remove(`labels/${encodeURIComponent(label.id)}`));
}

export function judgeIncident(incident, kind) {
  const action = { ...onIncident(incident), after: [kind], text: `Marked ${kind}: the incident of ${incident.group}` };
  return act({ ...action, needless: "That is marked already" }, () => post("verdicts", { incident: incident.id, kind }));
}

export function clearIncident(incident) {
  const action = { ...onIncident(incident), after: [], text: `Removed the verdict on the incident of ${incident.group}` };
  const needless = "This incident has no verdict of its own. A longer label can be removed on its KPI's page.";
  return act({ ...action, needless }, () => remove(`verdicts?${queryString({ incident: incident.id })}`));
}

/** The kinds to show as given: those of the latest key press, or else those that the server has. */
export const incidentVerdicts = (incident) => state.unconfirmed.get(incident.id) ?? incident.verdicts;
export const selectionVerdicts = (selection, stored) => state.unconfirmed.get(subjectOf(selection)) ?? stored;

/** Call it when a view shows what it asked the server for at `askedAt`. */
export function confirmVerdicts(askedAt) {
  if (state.unconfirmed.size && quietSince(askedAt)) change({ unconfirmed: new Map() });
}

/** Says what a training changed. A short one may begin and end between two polls, so its result is compared. */
export function announceTrainings(kpis) {
  for (const { name, training } of kpis.filter((kpi) => !isLearning(kpi))) {
    const [before, news] = [trainingNews.get(name), JSON.stringify([training.message, training.effect])];
    trainingNews.set(name, news);
    if (!before || before === news || state.savedAt < 0 || !training.message) continue;
    const last = state.actions.findLast((action) => action.kpis.includes(name));
    const offer = last && { detail: `Last verdict: ${last.text}`, action: "Undo the last verdict", onAction: () => takeBack(last) };
    if (training.state === "failed") toast(`Training of ${name} failed: ${training.message}`, { tone: "bad" });
    else toast(`${name}: ${training.effect || training.message}`, { tone: "lasting", ...offer });
  }
}

const onIncident = (incident) => ({ subject: incident.id, kpis: incident.kpis, before: incidentVerdicts(incident) });

/** An alert that is still firing grows, so a selection is known by its start. */
const subjectOf = ({ kpi, series, group, start, title }) => JSON.stringify([kpi, state.wholeKpi === kpi || (group ?? series).id, start, title]);

/** Which series a write is about, for the API and in words. */
function target({ kpi, series, group, start, end }) {
  const [body, when] = [{ kpi, start, end }, period(start, end)];
  if (state.wholeKpi === kpi) return { body, words: `${when}, all series of ${kpi}` };
  if (group) return { body: { ...body, match: group.labels }, words: `${when}, the fleet of ${kpi}` };
  return { body: { ...body, series: series.id }, words: `${when}, ${kpi} ${shortName(kpi, series.labels)}`.trim() };
}

function act(given, request) {
  if (!isWritable()) return toast(READ_ONLY);
  // Pressing the same key again is the same action, so that a single undo takes it back.
  const last = state.actions.at(-1);
  const action = last?.subject === given.subject && `${last.after}` === `${given.after}` ? last : { ...given, changes: [] };
  const [press, offer] = [++presses, { action: "Undo", onAction: () => takeBack(action) }];
  if (action !== last) state.actions.push(action);
  state.unconfirmed.set(action.subject, action.after);
  dismissToast("lasting", { ifOffering: true }); // its "last verdict" is the last no more
  toast(`${given.text}. Saving…`, offer);
  const save = async () => {
    const reply = await request();
    const changed = reply.added.length + reply.removed.length > 0;
    if (changed) action.changes.push(reply.change);
    if (press === presses) toast(changed ? [given.text, ...remarks(action, reply)].join(". ") : given.needless, action.changes.length ? offer : {});
  };
  return inOrder(save, "Not saved", () => {
    if (press === presses) dismissToast("brief");
    if (!action.changes.length && forget(action)) action.onRevert?.(false);
  });
}

/** What a write did beyond what was asked for. */
function remarks({ after: [kind] }, { added, removed }) {
  const overruled = [...new Set(removed.map((label) => label.kind))].filter((each) => each !== kind);
  return [
    kind && overruled.length > 0 && `This replaces ${overruled.join(" and ")}`,
    !kind && removed.some((label) => !label.exact) && "That label may have covered other series too",
    added.some((label) => label.origin === "pending") && "It is in use, and will be sent to Grafana later",
  ].filter(Boolean);
}

function takeBack(action) {
  if (!forget(action)) return toast("That has been undone already");
  const press = ++presses;
  dismissToast("lasting", { ifOffering: true });
  action.onRevert?.(true);
  toast(`Undoing: ${action.text}…`);
  const save = async () => {
    // The writes that made `changes` were sent earlier, so they have been answered by now.
    const changed = action.changes.length > 0;
    for (; action.changes.length; action.changes.pop()) await remove(`changes/${action.changes.at(-1)}`);
    if (press === presses) toast(changed ? `Undone: ${action.text}` : "Undone. That action had changed no label.");
  };
  return inOrder(save, "Not undone", () => {
    if (press === presses) dismissToast("brief");
    state.actions.push(action);
  });
}

/** Removes an action from those that can be undone. Returns whether it was among them. */
function forget(action) {
  if (!state.actions.includes(action)) return false;
  if (action.before) state.unconfirmed.set(action.subject, action.before);
  change({ actions: state.actions.filter((each) => each !== action) });
  return true;
}

function inOrder(work, failure, onFailure) {
  change({ unsaved: state.unsaved + 1 });
  writes = writes
    .then(work)
    .catch((error) => {
      toast(`${failure}. ${sentence(error.message)}`, { tone: "bad" });
      onFailure();
    })
    .finally(() => {
      change({ unsaved: state.unsaved - 1, savedAt: performance.now() });
      if (!state.unsaved) dispatchEvent(new Event("labelschange"));
    });
  return writes;
}
