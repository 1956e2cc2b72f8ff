// The page's own addresses. They have the form that the shipped alerts use.

import { queryString } from "./api.js";

const SHORTEST_INVESTIGATION = 300; // seconds

export const pairs = ({ exported_labels }) => Object.entries(exported_labels).map(([name, value]) => `${name}=${value}`);

export function incidentLink({ labels, start }) {
  return `./?${queryString({ view: "incidents", time: start, group: pairs({ exported_labels: labels }) })}`;
}

export const investigationLink = ({ start, end }) => `./?${queryString({ view: "investigate", start, end: Math.max(end, start + SHORTEST_INVESTIGATION) })}`;

export function reviewLink(kpi, series = null, time = null, search = null) {
  return `./?${queryString({ kpi, series: series && pairs(series), time, search })}`;
}
