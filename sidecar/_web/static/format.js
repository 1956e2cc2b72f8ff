// Numbers, times and series as people read them. Times are Unix seconds, shown in the browser's zone.

export const MINUTE = 60;
export const HOUR = 3600;
export const DAY = 86400;
const LATEST_DATE_MS = 2.5e14; // before the year 10000

const formatter = (options) => {
  const format = new Intl.DateTimeFormat(undefined, { hourCycle: "h23", ...options });
  return (time) => format.format(time * 1000);
};

export const clock = formatter({ hour: "2-digit", minute: "2-digit" });
export const clockSeconds = formatter({ hour: "2-digit", minute: "2-digit", second: "2-digit" });
export const date = formatter({ month: "short", day: "numeric" });
const weekday = formatter({ weekday: "short" });
const dateAndTime = formatter({ dateStyle: "medium", timeStyle: "medium" });

const fullDate = new Intl.DateTimeFormat(undefined, { weekday: "short", year: "numeric", month: "short", day: "numeric" });
const zoned = new Intl.DateTimeFormat(undefined, { timeZoneName: "short" });

/** The days that a span touches: "Mon, 21 Sept 2026" or "Sun 20 – Mon 21 Sept 2026". */
export const dates = (start, end) => fullDate.formatRange(start * 1000, end * 1000);

/** The zone of all times on the page: "UTC" or "Europe/Zurich (CEST)". If the clocks change before `end`, it names both offsets. */
export function zone(start = Date.now() / 1000, end = start) {
  const short = (time) => zoned.formatToParts(time * 1000).find(({ type }) => type === "timeZoneName").value;
  const [name, offsets] = [zoned.resolvedOptions().timeZone, [...new Set([start, end].map(short))].join(", then ")];
  return name && name !== offsets ? `${name.replaceAll("_", " ")} (${offsets})` : offsets;
}

export const moment = (time) => `${weekday(time)} ${date(time)}, ${time % MINUTE ? clockSeconds(time) : clock(time)}`;

export function period(start, end) {
  const first = `${weekday(start)} ${date(start)}, ${clock(start)}`;
  if (date(start) !== date(end)) return `${first} – ${date(end)}, ${clock(end)}`;
  return clock(start) === clock(end) ? first : `${first}–${clock(end)}`;
}

export function duration(seconds) {
  if (seconds < MINUTE) return `${Math.round(seconds)} s`;
  if (seconds < 2 * HOUR) return `${Math.round(seconds / MINUTE)} min`;
  if (seconds < 2 * DAY) return `${Math.round(seconds / HOUR)} h`;
  return `${Math.round(seconds / DAY)} days`;
}

const numberFormats = {}; // making one takes far longer than using it

export function number(value, digits = 3) {
  if (value == null) return "–";
  const size = Math.abs(value);
  const notation = size >= 1e15 || (size > 0 && size < 1e-3) ? "scientific" : size >= 1e4 ? "compact" : "standard";
  const maximumSignificantDigits = size >= 1000 && size < 1e4 ? Math.max(4, digits) : digits;
  const key = `${notation} ${maximumSignificantDigits}`;
  numberFormats[key] ??= new Intl.NumberFormat("en", { notation, maximumSignificantDigits });
  return numberFormats[key].format(value).replace("E", "e");
}

/** The `[size, suffix]` in which a unit writes `value`: the largest of its `steps` that the rounded value reaches. */
export function unitStep(value, unit, digits = 3) {
  if (!unit) return [1, ""];
  return unit.steps.findLast(([size]) => ((Math.abs(value) || 1) / size).toPrecision(digits) >= 1) ?? unit.steps[0];
}

/** A value in its KPI's unit, as `format_value` writes it on the server. */
export function amount(value, unit, digits = 3) {
  if (value == null || !unit) return number(value, digits);
  if (unit.words.length && (value === 0 || value === 1)) return unit.words[value];
  if (unit.is_date && value >= 0 && value < LATEST_DATE_MS) return dateAndTime(value / 1000);
  const [size, suffix] = unitStep(value, unit, digits);
  return `${value < 0 ? "-" : ""}${unit.prefix}${number(Math.abs(value) / size, digits)}${suffix}`;
}

export const percent = (share) => (share == null ? "–" : `${Math.round(100 * share)}%`);
export const score = (value) => (value == null ? "–" : value.toFixed(2));
export const count = (n, one, many = `${one}s`) => `${n.toLocaleString("en")} ${n === 1 ? one : many}`;
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export function seriesName(labels, otherwise = "the only series") {
  return Object.entries(labels).map(([name, value]) => `${name}=${value}`).join(", ") || otherwise;
}
