// The card "Look here first": the suspects with their evidence, the changes before them, and the chain of services.

import { el } from "./dom.js";
import { count, duration } from "./format.js";

const MOST_LISTED = 5;
const JUST_BEFORE = 1800;
const NODE = { width: 138, height: 34, gapX: 12, gapY: 26, letters: 17 };

/** The browser's zone, in which the server writes the times of the evidence. */
export const ZONE = Intl.DateTimeFormat().resolvedOptions().timeZone;

/** `subject` is an incident or a span, with its `suspects`, `calls` and `events`. */
export function suspectsCard(subject) {
  const { suspects, calls, sharded } = subject;
  const [first, ...others] = suspects;
  const limits = [first && !calls.length && others.length > 0 && "No known call links these groups, so they are ranked by how far and how early each moved.", sharded && "Only this shard's KPIs were examined."];
  const more = others.length - MOST_LISTED + 1;
  const text = el(
    "div.suspect-text",
    first ? [el("p.first-suspect", first.group), el("p", first.evidence)] : el("p.muted", "No series departed clearly from the hour before, so there is no suspect."),
    changeBefore(subject),
    others.length > 0 && el("ol.suspects", { start: 2 }, others.slice(0, MOST_LISTED - 1).map((each) => el("li", el("b", each.group), " ", el("span.muted", each.evidence)))),
    el("p.muted.small", [more > 0 && `${count(more, "more group")} moved.`, ...limits].filter(Boolean).join(" ")),
  );
  return [el("div.card-head", el("h2", "Look here first"), el("span.muted", "A suspect, which need not be the cause")), el("div.suspect-body", text, calls.length > 0 && graph(subject))];
}

function changeBefore({ events, suspects, start, raised = start }) {
  const onset = suspects[0]?.onset ?? start;
  const before = events.filter((event) => event.start <= Math.max(onset, raised) && event.end >= onset - JUST_BEFORE);
  const event = before.findLast(({ source }) => source !== "metrics") ?? before.at(-1);
  if (!event) return null;
  const when = event.start < onset ? `${duration(onset - event.start)} before` : "At about that time";
  return el("p.change", el("i.swatch.event"), el("b", `${when}: `), event.text);
}

/** Callers stand above their callees. Each node is a box, and a suspect's box has its place in the ranking. */
function graph({ calls, suspects, group }) {
  const rows = layers(calls);
  const width = Math.max(...rows.map((row) => row.length)) * (NODE.width + NODE.gapX) - NODE.gapX;
  const height = rows.length * (NODE.height + NODE.gapY) - NODE.gapY;
  const places = new Map(rows.flatMap((row, y) => row.map((name, x) => [name, { x: width / 2 + (x - (row.length - 1) / 2) * (NODE.width + NODE.gapX), y: y * (NODE.height + NODE.gapY) }])));
  const rank = (name) => suspects.findIndex((each) => each.group === name) + 1;
  const edge = ([caller, callee]) => {
    const [from, to] = [places.get(caller), places.get(callee)];
    // A call that skips a row, or goes back up in a cycle, bends around the boxes between.
    const direct = to.y - from.y === NODE.height + NODE.gapY;
    const side = NODE.width / 2;
    const path = direct
      ? `M${from.x} ${from.y + NODE.height}L${to.x} ${to.y - 2}`
      : `M${from.x + side} ${from.y + NODE.height / 2}C${width + 24} ${from.y + NODE.height / 2} ${width + 24} ${to.y + NODE.height / 2} ${to.x + side + 2} ${to.y + NODE.height / 2}`;
    return svg("path", { d: path, class: rank(caller) && rank(callee) ? "call suffering" : "call", "marker-end": "url(#call-arrow)" });
  };
  const node = ([name, { x, y }]) => {
    const tone = rank(name) === 1 ? "first" : rank(name) ? "moved" : "quiet";
    const box = svg("rect", { x: x - NODE.width / 2, y, width: NODE.width, height: NODE.height, rx: 8 });
    const label = svg("text", { x, y: y + NODE.height / 2 }, `${rank(name) ? `${rank(name)}. ` : ""}${shortened(name)}`);
    return svg("g", { class: `node ${tone}${name === group ? " own" : ""}` }, svg("title", {}, name), box, label);
  };
  const arrow = svg("marker", { id: "call-arrow", viewBox: "0 0 8 8", refX: 7, refY: 4, markerWidth: 7, markerHeight: 7, markerUnits: "userSpaceOnUse", orient: "auto" }, svg("path", { d: "M0 0L8 4L0 8z" }));
  const label = `Calls: ${calls.map(([caller, callee]) => `${caller} calls ${callee}`).join("; ")}`;
  const picture = svg("svg", { viewBox: `-2 -2 ${width + 28} ${height + 4}`, width: width + 28, role: "img", "aria-label": label }, svg("defs", {}, arrow), ...calls.map(edge), ...[...places].map(node));
  return el("figure.call-graph", picture, el("figcaption.muted.small", "Arrows go from caller to callee. Services without a number are not suspects."));
}

/** The names in rows, each below all of its callers. A cycle is broken at the service with the fewest callers left. */
function layers(calls) {
  const rows = [];
  for (let left = [...new Set(calls.flat())]; left.length; left = left.filter((name) => !rows.at(-1).includes(name))) {
    const callers = (name) => calls.filter(([caller, callee]) => callee === name && left.includes(caller)).length;
    const free = left.filter((name) => !callers(name));
    rows.push(free.length ? free : [left.toSorted((a, b) => callers(a) - callers(b))[0]]);
  }
  return rows;
}

/** The value of a group's last label, which is usually the service's name. */
function shortened(group) {
  const name = group.slice(group.lastIndexOf("=") + 1).replace(/^"|"$/g, "");
  return name.length > NODE.letters ? `${name.slice(0, NODE.letters - 7)}…${name.slice(-6)}` : name;
}

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
