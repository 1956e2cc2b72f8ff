// The rows of the queue, as a part of the page's state: which there are, in what order, and which is on show.

import { change, state } from "./state.js";

const idOf = (item) => JSON.stringify([item.type, item.kpi, (item.series ?? item.group).id, item.start]);
const isQuestion = (item) => Boolean(item.reason) && item.type !== "review";

/** Takes in the server's items. The rows up to the one on show keep their order, and that one always stays. */
export function mergeRows(items) {
  const fresh = new Map(items.map((item) => [idOf(item), item]));
  for (const row of state.rows) row.item = fresh.get(row.id) ?? row.item;
  const rows = state.rows.filter((row) => fresh.delete(row.id) || row === state.row);
  for (const [id, item] of fresh) if (state.kpis.has(item.kpi)) rows.push({ id, item });
  const ahead = rows.splice(rows.indexOf(state.row) + 1);
  change({ rows: [...rows, ...ahead.sort((a, b) => isQuestion(b.item) - isQuestion(a.item))] });
}

/** The row `steps` places after the one on show, if there is one. */
export const neighbour = (steps) => state.rows[state.rows.indexOf(state.row) + steps];

/** Whether a label answers a row. The server's queue applies the same rule. */
export function answers({ item }, kind, { start, end }) {
  if (kind !== "reviewed" && item.type !== "review") return start <= item.end && end >= item.start;
  // Marking the anomalies in a span is a step in reviewing it, not the end.
  return kind !== "anomaly" && start <= item.start && end >= item.end;
}

/** Takes a row off the list. Returns the row that comes next, and a function that puts the row back and returns it. */
export function takeRow(row) {
  const place = state.rows.indexOf(row);
  change({ rows: state.rows.toSpliced(place, 1) });
  const putBack = () => {
    const listed = state.rows.find(({ id }) => id === row.id);
    if (!listed) change({ rows: state.rows.toSpliced(place, 0, row) });
    return listed ?? row;
  };
  return { next: state.rows[place] ?? state.rows[0], putBack };
}
