// The browser's time zone, in which the page shows and reads all times.

const zoned = new Intl.DateTimeFormat(undefined, { timeZoneName: "short" });

/** The zone's short name at a time, such as "CEST" or "GMT+9". */
export const zoneAt = (time) => zoned.formatToParts(time * 1000).find(({ type }) => type === "timeZoneName").value;

/** A time as the value of a `datetime-local` field. */
export function fieldValue(time) {
  const offset = 60 * new Date(time * 1000).getTimezoneOffset();
  return new Date((time - offset) * 1000).toISOString().slice(0, 16);
}
