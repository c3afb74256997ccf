// Steps as dates and times, in the browser's language.

export const MINUTE = 60, HOUR = 3600, DAY = 86400;
const DATE = { month: "short", day: "numeric" }, YEAR = { year: "numeric" };

export class Calendar {
  constructor(period) {
    this.period = period;
    // Steps of a day or more begin at midnight in UTC, which is the day before for half the world.
    this.utc = period >= DAY;
    this.zone = this.utc ? "UTC" : Intl.DateTimeFormat().resolvedOptions().timeZone;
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

  // To and from the value of a datetime-local input, or of a date input in UTC.
  field(step) {
    const date = this.#date(step), shift = this.utc ? 0 : date.getTimezoneOffset() * MINUTE * 1000;
    return new Date(date - shift).toISOString().slice(0, this.utc ? 10 : this.period < MINUTE ? 19 : 16);
  }

  step(field) {
    return Math.floor(new Date(field) / 1000 / this.period);
  }
}
