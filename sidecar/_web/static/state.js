// The page's state: everything that decides what a key press does. Views draw it, and change it through `change`.
//
// A key changes this state at once, before the server answers. The next key therefore acts on what the user
// sees, however slow the server is. labelling.js sends the resulting writes in the same order.

export const state = {
  /** The latest reply of `GET /status`, and each KPI that any reply has described, by name. */
  status: null,
  kpis: new Map(),
  /** What a verdict would be about. workbench.js describes its fields. */
  selection: null,
  /** The KPI for which "All series" is chosen. It is cleared when the page turns to another KPI. */
  wholeKpi: null,
  /** The rows of the queue, each `{id, item}`, and the row on show. */
  rows: [],
  row: null,
  /** The user's actions that can be undone, oldest first. */
  actions: [],
  /** The verdicts to show for a subject until the server's replies include them. */
  unconfirmed: new Map(),
  /** The number of writes on their way, and when the last one ended. */
  unsaved: 0,
  savedAt: -Infinity,
};

let drawQueued = false;

/** Several changes in a row cause one `statechange` event, which comes before the next key press. */
export function change(fields = {}) {
  Object.assign(state, fields);
  if (drawQueued) return;
  drawQueued = true;
  queueMicrotask(() => {
    drawQueued = false;
    dispatchEvent(new Event("statechange"));
  });
}

export function takeStatus(status) {
  for (const kpi of status.kpis) state.kpis.set(kpi.name, kpi);
  change({ status });
}

export const isWritable = () => state.status?.writes !== "off";

/** Whether no write is on its way, and none has ended since `time`, which is a value of `performance.now()`. */
export const quietSince = (time) => !state.unsaved && state.savedAt <= time;
