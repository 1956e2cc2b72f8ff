// Writes labels, and remembers the changes so that they can be undone in any view.

import { post, remove } from "./api.js";
import { toast } from "./dom.js";
import { period, sentence } from "./format.js";

export const KINDS = [
  { kind: "anomaly", key: "a", name: "Anomaly", verdict: "Real anomaly", meaning: "Something in this span was wrong" },
  { kind: "normal", key: "n", name: "Normal", verdict: "False alarm", meaning: "This was normal" },
  { kind: "reviewed", key: "r", name: "Reviewed", verdict: "Reviewed", meaning: "Every incident in this span is marked" },
  { kind: "maintenance", key: "m", name: "Maintenance", verdict: "Maintenance", meaning: "Neither learn nor alert" },
  { kind: "changed", key: "c", name: "Changed", verdict: "Changed", meaning: "A new normal starts here" },
];

const changes = [];
let writes = Promise.resolve();

export const canUndo = () => changes.length > 0;

export function mark(kpi, kind, { start, end }, match) {
  return write(() => post("labels", { kpi, kind, start, end, match }), `Marked ${kind}: ${period(start, end)}`, "That is marked already");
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
    await remove(`changes/${changes.at(-1)}`);
    changes.pop();
    toast("Undone");
    dispatchEvent(new CustomEvent("labelschange", { detail: { undone: true } }));
  });
}

function write(request, done, needless) {
  return inOrder(async () => {
    const { change, added, removed } = await request();
    if (!added.length && !removed.length) return toast(needless);
    changes.push(change);
    const waiting = added.some((label) => label.origin === "pending");
    toast(waiting ? `${done}. It is in use, and goes to Grafana later.` : done, { action: "Undo", onAction: undo });
    dispatchEvent(new CustomEvent("labelschange", { detail: { undone: false } }));
  });
}

/** An undo that is pressed while a write is on its way must undo that write. */
function inOrder(work) {
  writes = writes.then(work).catch((error) => toast(`Not saved. ${sentence(error.message)}`, { tone: "bad" }));
  return writes;
}
