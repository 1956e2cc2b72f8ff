// Writes labels, remembers the changes so that they can be undone in any view, and tells what they taught.

import { post, remove } from "./api.js";
import { isLearning } from "./badges.js";
import { toast } from "./dom.js";
import { period, sentence } from "./format.js";

export const KINDS = [
  { kind: "anomaly", key: "a", name: "Anomaly", verdict: "Real anomaly", meaning: "Something in this span was wrong" },
  { kind: "normal", key: "n", name: "Normal", verdict: "False alarm", meaning: "This was normal" },
  { kind: "reviewed", key: "r", name: "Reviewed", verdict: "Reviewed", meaning: "Every incident in this span is marked" },
  { kind: "maintenance", key: "m", name: "Maintenance", verdict: "Maintenance", meaning: "Neither learn nor alert" },
  { kind: "changed", key: "c", name: "Changed", verdict: "Changed", meaning: "A new normal starts here" },
];

export const READ_ONLY = "Labelling is off here until web.token_file is set.";

const changes = [];
let writes = Promise.resolve();
const taught = new Map(); // the last news of each KPI's training
let unsaved = 0;
let savedAt = -Infinity;

addEventListener("beforeunload", (event) => unsaved && event.preventDefault());

export const canUndo = () => changes.length > 0;

/** Whether nothing has been written for so many milliseconds, or is being written. */
export const quietFor = (time) => !unsaved && performance.now() - savedAt >= time;

/** `onRevert(undone)` is called if the label could not be saved, or when it is undone. */
export function mark(kpi, kind, { start, end }, match, onRevert) {
  return write(() => post("labels", { kpi, kind, start, end, match }), `Marked ${kind}: ${period(start, end)}`, "That is marked already", onRevert);
}

export function judgeIncident({ id, group }, kind) {
  return write(() => post("verdicts", { incident: id, kind }), `Marked ${kind}: the incident of ${group}`, "That is marked already");
}

export function unmark(kpi, { start, end }, match) {
  return write(() => post("unmark", { kpi, start, end, match }), `Unmarked ${period(start, end)}`, "There is no label there");
}

export function removeLabel(label) {
  return write(() => remove(`labels/${encodeURIComponent(label.id)}`), `Removed the ${label.kind} label`);
}

export function undo() {
  return inOrder(async () => {
    if (!canUndo()) return toast("There is nothing to undo");
    await remove(`changes/${changes.at(-1).change}`);
    changes.pop().onRevert?.(true);
    toast("Undone");
  });
}

/** A training that keeps the model in use is news too. It may begin and end between two polls. */
export function announceTrainings(kpis) {
  for (const { name, training } of kpis.filter((kpi) => !isLearning(kpi))) {
    const [before, news] = [taught.get(name), JSON.stringify([training.message, training.effect])];
    taught.set(name, news);
    if (!before || before === news || savedAt < 0 || !training.message) continue;
    if (training.state === "failed") toast(`Training of ${name} failed: ${training.message}`, { tone: "bad" });
    else toast(`${name}: ${training.effect || training.message}`, { tone: "lasting", ...(canUndo() && { action: "Undo the last verdict", onAction: undo }) });
  }
}

function write(request, done, needless, onRevert) {
  const save = async () => {
    const { change, added, removed } = await request();
    if (!added.length && !removed.length) return toast(needless);
    changes.push({ change, onRevert });
    const waiting = added.some((label) => label.origin === "pending");
    toast(waiting ? `${done}. It is in use, and goes to Grafana later.` : done, { action: "Undo", onAction: undo });
  };
  return inOrder(save, () => onRevert?.(false));
}

/** An undo that is pressed while a write is on its way must undo that write. */
function inOrder(work, onFailure) {
  unsaved++;
  writes = writes
    .then(work)
    .catch((error) => {
      toast(`Not saved. ${sentence(error.message)}`, { tone: "bad" });
      onFailure?.();
    })
    .finally(() => {
      savedAt = performance.now();
      if (!--unsaved) dispatchEvent(new Event("labelschange"));
    });
  return writes;
}
