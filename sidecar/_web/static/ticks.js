// Chooses the ticks of a chart's axes. Each tick is `{at, text}`, where `at` is a value or a time.

import { DAY, HOUR, MINUTE, amount, clock, clockSeconds, date, unitStep } from "./format.js";

const MONTH = 30 * DAY;
const TIME_GAPS = [
  ...[1, 5, 10, 15, 30],
  ...[1, 2, 5, 10, 15, 30].map((minutes) => minutes * MINUTE),
  ...[1, 2, 3, 4, 6, 12].map((hours) => hours * HOUR),
  ...[1, 2, 3, 4, 7, 14].map((days) => days * DAY),
  ...[1, 2, 3, 6, 12].map((months) => months * MONTH),
];
const MOST_DIGITS = 12;

/** About `most` ticks or fewer. They are round in the unit that they are written in, such as 1.5 GiB or 20 min. */
export function valueTicks([low, high], most, unit) {
  const [size] = unitStep(Math.max(-low, high), unit);
  const least = (high - low) / size / Math.max(most, 2);
  const decade = 10 ** Math.floor(Math.log10(least));
  const gap = size * decade * [1, 2, 2.5, 5, 10].find((factor) => factor * decade >= least);
  const values = multiples(gap, low, high);
  // Use as many digits as it takes to write every tick without a visible rounding error.
  const written = (digits) => values.map((value) => amount(value, unit, digits));
  const needed = Math.ceil(Math.log10(Math.max(-low, high) / size / decade)) + 1;
  const texts = written(Math.min(Math.max(needed || 3, 3), MOST_DIGITS));
  return values.map((at, i) => ({ at, text: texts[i] }));
}

/** About `most` ticks or fewer, at round times of the browser's zone. A tick at midnight shows its date. */
export function timeTicks({ start, end }, most) {
  const gap = TIME_GAPS.find((each) => each * most >= end - start) ?? TIME_GAPS.at(-1);
  const offset = 60 * local(start).getTimezoneOffset();
  const times = gap <= HOUR ? multiples(gap, start - offset, end - offset).map((time) => time + offset) : calendarTimes(gap, start, end);
  const midnight = (time) => local(time).getDate() !== local(time - 1).getDate();
  return times.map((at) => ({ at, text: midnight(at) ? date(at) : gap < MINUTE ? clockSeconds(at) : clock(at) }));
}

/** Walks the calendar instead of adding seconds, because a day has 23 or 25 hours when the clocks change. */
function calendarTimes(gap, start, end) {
  const first = local(start);
  const [year, month] = [first.getFullYear(), first.getMonth()];
  const times = [];
  for (let day = first.getDate(); new Date(year, month, day) / 1000 <= end; day++) {
    const midnight = new Date(year, month, day);
    // Days are counted from a fixed Monday, so that ticks stay in place while the view moves.
    const dayNumber = (Date.UTC(year, month, day) - Date.UTC(1970, 0, 5)) / 1000 / DAY;
    const due = gap >= MONTH ? midnight.getDate() === 1 && midnight.getMonth() % (gap / MONTH) === 0 : gap < DAY || dayNumber % (gap / DAY) === 0;
    for (let hour = 0; due && hour < 24; hour += gap / HOUR) times.push(new Date(year, month, day, hour) / 1000);
  }
  return times.filter((time) => time >= start && time <= end);
}

function multiples(gap, low, high) {
  const first = Math.ceil(low / gap);
  return Array.from({ length: Math.floor(high / gap) - first + 1 }, (_, i) => (first + i) * gap);
}

const local = (time) => new Date(time * 1000);
