// Numbers and times as people read them. Times are the site's, wherever the browser is.

export const KINDS = {
  pv: "Solar", battery: "Battery", ev_charger: "Car", water_heater: "Hot water", air_conditioner: "Climate", meter: "Meter",
};
/** A kind that this file does not name is shown by the site's own label for it. */
export function useKinds(devices) {
  for (const { kind, label } of Object.values(devices)) KINDS[kind] ??= label;
}
export const WAYS = { up: "↑ Up", down: "↓ Down" };
export const IDLE_KW = 0.03;

let calendar, weekdays;
export function useZone(timeZone) {
  const two = "2-digit";
  calendar = new Intl.DateTimeFormat("en-GB", {
    timeZone, year: "numeric", month: two, day: two, hour: two, minute: two, second: two, hourCycle: "h23",
  });
  weekdays = new Intl.DateTimeFormat("en-GB", { timeZone, weekday: "short" });
}

/** "2026-04-14T09:00:00" on the site's clocks. */
export function local(time) {
  const p = Object.fromEntries(calendar.formatToParts(new Date(time)).map(({ type, value }) => [type, value]));
  return `${p.year}-${p.month}-${p.day}T${p.hour}:${p.minute}:${p.second}`;
}
export const offsetMs = (ms) => Math.round((Date.parse(`${local(ms)}Z`) - ms) / 60e3) * 60e3;

/** As in the site file: a time that the clocks pass twice is its first pass, and one that they skip comes later. */
export function instant(text) {
  const wall = Date.parse(`${text}Z`);
  const guesses = [-864e5, 864e5].map((away) => wall - offsetMs(wall + away));
  return new Date(guesses.find((ms) => ms + offsetMs(ms) === wall) ?? guesses[0]).toISOString();
}

export const clock = (time) => local(time).slice(11, 16);
export const dayClock = (time) => `${weekdays.format(new Date(time))} ${clock(time)}`;
export function when(time, now) {
  if (local(time).slice(0, 10) === local(now).slice(0, 10)) return clock(time);
  return Math.abs(new Date(time) - new Date(now)) < 6 * 864e5 ? dayClock(time) : local(time).slice(0, 16).replace("T", " ");
}

/** Unknown is not zero. */
export const number = (value, digits = 1) =>
  value == null ? "–" : (Number(value.toFixed(digits)) + 0).toFixed(digits).replace("-", "−");
export const kw = (value) => number(value, Math.abs(value) >= 100 ? 0 : 1);
export const money = (value) => number(value, 2);
export const percent = (share) => number(share == null ? null : 100 * share, 0);
export const sum = (values) => values.reduce((total, value) => total + (value ?? 0), 0);
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const product = (name) => ({ mfrr: "mFRR", afrr: "aFRR" })[name] ?? name.toUpperCase().replace(/-(UP|DOWN)$/, (s) => ` ${s.slice(1).toLowerCase()}`);
