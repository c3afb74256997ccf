// Steps as dates and times, in the browser's language, and in the study's zone or else the browser's.

export const MINUTE = 60, HOUR = 3600, DAY = 86400;
const DATE = { month: "short", day: "numeric" }, YEAR = { year: "numeric" };

// The browser's own zone stands in for one that it does not know.
function knownZone(timeZone) {
  try {
    const resolved = Intl.DateTimeFormat(undefined, { timeZone }).resolvedOptions().timeZone;
    return timeZone ?? resolved;
  } catch {
    return knownZone(undefined);
  }
}

export class Calendar {
  constructor(period, zone) {
    this.period = period;
    // Steps of a day or more begin at midnight in UTC, which is the day before for half the world.
    this.utc = period >= DAY;
    this.local = knownZone(zone);
    this.zone = this.utc ? "UTC" : this.local;
  }

  #format(options) {
    return new Intl.DateTimeFormat(undefined, { timeZone: this.zone, ...options });
  }

  #date(step) {
    return new Date(step * this.period * 1000);
  }

  // The parts of a time of day that tell apart moments so many seconds from each other.
  #clock(seconds) {
    if (seconds >= DAY) return {};
    const fine = seconds % MINUTE ? { second: "2-digit" } : {};
    return { hour: "numeric", minute: "2-digit", ...fine, ...(seconds % 1 ? { fractionalSecondDigits: 3 } : {}) };
  }

  brief(step) {
    const day = this.utc ? { ...YEAR, ...DATE } : this.period < MINUTE ? {} : DATE;
    return this.#format({ ...day, ...this.#clock(this.period) }).format(this.#date(step));
  }

  full(step) {
    return this.#format({ weekday: "short", ...YEAR, ...DATE, ...this.#clock(this.period) }).format(this.#date(step));
  }

  moment(milliseconds) {
    return new Date(milliseconds).toLocaleTimeString(undefined, { timeZone: this.local });
  }

  between(from, to) {
    const format = this.#format({ ...YEAR, ...DATE, ...this.#clock(this.period) });
    return `${format.formatRange(this.#date(from), this.#date(to))} (${this.zone})`;
  }

  // An axis' labels for times in seconds, `gap` apart. A second line appears when the day or the year changes.
  ticks(times, gap) {
    const lines =
      gap < DAY ? [this.#clock(gap), { weekday: "short", ...DATE }]
      : gap < 28 * DAY ? [DATE, YEAR]
      : [{ month: "short" }, YEAR];
    const [upper, lower] = lines.map((options) => this.#format(options)).map((format) => times.map((time) => format.format(time * 1000)));
    return upper.map((text, i) => (lower[i] === lower[i - 1] ? text : `${text}\n${lower[i]}`));
  }

  // By how many milliseconds the zone's clocks are ahead of UTC at this time.
  #offset(milliseconds) {
    const format = new Intl.DateTimeFormat("en-US", { timeZone: this.zone, timeZoneName: "longOffset" });
    const [, sign, hours = 0, minutes = 0, seconds = 0] = /GMT(?:(\D)(\d+):(\d+)(?::(\d+))?)?/.exec(format.format(milliseconds));
    return (sign === "+" ? 1000 : -1000) * (hours * HOUR + minutes * MINUTE + Number(seconds));
  }

  // To and from the value of a datetime-local input, or of a date input in UTC.
  field(step) {
    const time = this.#date(step).getTime();
    return new Date(time + this.#offset(time)).toISOString().slice(0, this.utc ? 10 : this.period < MINUTE ? 19 : 16);
  }

  step(field) {
    const clock = Date.parse(this.utc ? field : `${field}Z`);
    return Math.floor((clock - this.#offset(clock - this.#offset(clock))) / 1000 / this.period);
  }
}
