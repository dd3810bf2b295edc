// Formats numbers, times and statuses for display.

export const NONE = "–";

const LANGUAGE = "en-GB";
const UNITS = [
  ["d", 86400],
  ["h", 3600],
  ["min", 60],
  ["s", 1],
];

export const STATUSES = {
  on_track: { level: "good", label: "On track", meaning: "Within its bounds" },
  catching_up: { level: "rising", label: "Catching up", meaning: "Below its floor, and being promoted" },
  capped: { level: "held", label: "Held by its cap", meaning: "Held back so that it stays under its cap" },
  starved: { level: "bad", label: "Starved", meaning: "Too few candidates to meet its floor" },
  idle: { level: "idle", label: "Idle", meaning: "No traffic to count" },
};

/** Use a true minus sign, and drop the sign from a negative zero. */
const withMinus = (text) => text.replace(/^-(?=[0.]*[^\d.]*$)/, "").replace(/^-/, "−");

export const count = (number) => Math.round(number).toLocaleString(LANGUAGE);
export const countWithNoun = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const rate = (number) => (number >= 10 ? count(number) : number.toFixed(1));
export const percent = (fraction, digits = 1) =>
  fraction == null ? NONE : withMinus(`${(100 * fraction).toFixed(digits)}%`);
/** End a server message with a full stop, and capitalise it if it starts with "the", "no" or "this". */
export const sentence = (text) =>
  text
    .replace(/([^.?!])$/, "$1.")
    .replace(/^(the|no|this) /, (word) => word[0].toUpperCase() + word.slice(1));

/** A fraction as a percentage without floating-point error: 0.07 gives "7", not "7.000000000000001". */
export const exactPercent = (fraction) => String(Number((100 * fraction).toPrecision(12)));
export const floor = (share) => (share > 0 ? `${exactPercent(share)}%` : NONE);
export const cap = (share) => (share < 1 ? `${exactPercent(share)}%` : NONE);

/** A total, with decimals only while they matter. */
export const amount = (number) =>
  number == null ? NONE : number.toLocaleString(LANGUAGE, { maximumFractionDigits: number < 100 ? 2 : 0 });
export const hasTotals = ({ min_total, max_total }) => min_total > 0 || max_total != null;

export function bounds({ min_share, max_share, min_total, max_total }) {
  const parts = [
    min_share > 0 && `floor ${floor(min_share)}`,
    max_share < 1 && `cap ${cap(max_share)}`,
    min_total > 0 && `at least ${amount(min_total)}`,
    max_total != null && `at most ${amount(max_total)}`,
  ];
  return parts.filter(Boolean).join(", ") || "no bounds";
}

/** The `[name, figures]` of a window's channels, and then of its groups. */
export const boundedIn = ({ channels, groups = {} }) => [
  ...Object.entries(channels),
  ...Object.entries(groups),
];

export function price(value) {
  if (!value) return "0";
  const size = Math.abs(value);
  const digits = size < 1e-4 || size >= 1e6 ? size.toExponential(1) : String(Number(size.toPrecision(2)));
  return (value < 0 ? "−" : "+") + digits;
}

/** Format seconds in the two largest units that apply, such as "2 h 5 min". */
export function duration(seconds) {
  const whole = Math.max(0, Math.round(seconds));
  const first = UNITS.findIndex(([, size]) => whole >= size);
  if (first < 0) return "0 s";
  const [[unit, size], next] = UNITS.slice(first);
  const rest = next ? Math.floor((whole % size) / next[1]) : 0;
  return `${Math.floor(whole / size)} ${unit}` + (rest ? ` ${rest} ${next[0]}` : "");
}

/** Like `duration`, but to a tenth of a second when it is short. */
export const delay = (seconds) => (seconds < 10 ? `${Number(seconds.toFixed(1))} s` : duration(seconds));

/** Join names as "a, b and c". Those beyond `limit` are only counted: "a, b and 3 more". */
export function nameList(names, limit) {
  const unlisted = names.length > limit ? [`${names.length - limit} more`] : [];
  return new Intl.ListFormat(LANGUAGE).format([...names.slice(0, limit), ...unlisted]);
}

export const secondsOf = (iso) => Date.parse(iso) / 1000;

/** Time formatters for the feed's time zone, which sets when its days start, whatever the browser's zone. */
export function clockOf(feed) {
  const timeZone = isKnownZone(feed.timezone) ? feed.timezone : "UTC";
  const format = (options) => {
    const formatter = new Intl.DateTimeFormat(LANGUAGE, { timeZone, ...options });
    return (seconds) => formatter.format(seconds * 1000);
  };
  const day = format({ day: "numeric", month: "short" });
  const time = format({ timeStyle: "medium" });
  const minute = format({ timeStyle: "short" });
  const zoneName = format({ timeZoneName: "longOffset" });
  return {
    zone: timeZone,
    time,
    moment: (iso) => `${day(secondsOf(iso))}, ${time(secondsOf(iso))}`,
    offsetSeconds(seconds) {
      const [, sign, hours, minutes] = zoneName(seconds).match(/GMT(.)(\d\d):(\d\d)/) ?? [, "+", 0, 0];
      return (sign === "+" ? 60 : -60) * (60 * hours + Number(minutes));
    },
    span(window) {
      const [start, end] = [secondsOf(window.start), secondsOf(window.end)];
      if (time(start) === "00:00:00" && time(end) === "00:00:00") {
        return day(start) === day(end - 1) ? day(start) : `${day(start)} – ${day(end - 1)}`;
      }
      const formatTime = start % 60 || end % 60 ? time : minute;
      return `${day(start)}, ${formatTime(start)} – ${formatTime(end)}`;
    },
  };
}

function isKnownZone(timeZone) {
  try {
    return Boolean(new Intl.DateTimeFormat(LANGUAGE, { timeZone }));
  } catch {
    return false;
  }
}

/** A word of the API that this page does not know, as it may be shown. A later server may know more words. */
export const unknownWord = (word) => word.replaceAll("_", " ");
