// Names a series by the labels that set it apart from the other series of its KPI.

import { seriesName } from "./format.js";
import { state } from "./state.js";

/** The server chooses the labels, as `named_by` in the status. `otherwise` names a series with no labels. */
export function shortName(kpiName, labels, otherwise = "") {
  const telling = (state.kpis.get(kpiName)?.named_by ?? []).filter((name) => name in labels);
  return seriesName(telling.length ? Object.fromEntries(telling.map((name) => [name, labels[name]])) : labels, otherwise);
}
