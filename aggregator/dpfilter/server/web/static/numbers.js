// Numbers, with as many decimals as their uncertainty deserves.

export const Z95 = 1.96;
const formats = new Map();

export function decimalsFor(uncertainty) {
  return uncertainty > 0 ? Math.max(1 - Math.floor(Math.log10(uncertainty)), 0) : 2;
}

export function fixed(value, digits) {
  if (digits > 8 || Math.abs(value) >= 1e12) return value.toPrecision(4);
  if (!formats.has(digits)) {
    formats.set(digits, new Intl.NumberFormat(undefined, { minimumFractionDigits: digits, maximumFractionDigits: digits }));
  }
  return formats.get(digits).format(Math.abs(value) < 0.5 * 10 ** -digits ? 0 : value);
}

export const rounded = (value, uncertainty) => fixed(value, decimalsFor(uncertainty));

const compact = new Intl.NumberFormat(undefined, { notation: "compact", maximumSignificantDigits: 4 });

// An axis' labels for numbers that are `gap` apart: with the decimals of the gap, or short if they are large.
export function tickLabels(ticks, gap) {
  const largest = Math.max(...ticks.map(Math.abs));
  if (largest >= 1e5 && largest < 1e15 && gap >= largest / 100) return ticks.map((tick) => compact.format(tick));
  const whole = (number) => Math.abs(number - Math.round(number)) < 1e-6 * number;
  const digits = [...Array(9).keys()].find((n) => whole(gap * 10 ** n)) ?? 9;
  return ticks.map((tick) => fixed(tick, digits));
}

export const counted = (count, noun) => `${fixed(count, 0)} ${noun}${count === 1 ? "" : "s"}`;

// One output of an estimate: its value and half the width of its band, or null if it has none.
export function band(estimate, output) {
  const value = estimate?.value[output] ?? null;
  return value === null ? null : { value, reach: Z95 * estimate.std[output] };
}
