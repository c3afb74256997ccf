// Numbers, with as many decimals as their uncertainty deserves.

const Z95 = 1.96;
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

// A row with its plain estimate in the place of the filtered one, if that is chosen.
export const asChosen = (row, plain) => (row && plain ? { ...row, value: row.plain, std: row.plain_std, isPlain: true } : row);

// One output of an estimate, or null if it has none. Its band is `reach` to either side of `value`, unless the
// study's bounds `cut` it; `low` and `high` are its edges in both cases. kinds/bands.py does the same.
export function band(study, estimate, output) {
  const value = estimate?.value[output] ?? null;
  if (value === null) return null;
  const reach = Z95 * estimate.std[output], count = study.statistic === "sum" ? estimate.participants : 1;
  const [least, most] = study.limits[output]?.map((limit) => count * limit) ?? [-Infinity, Infinity];
  const [low, high] = [value - reach, value + reach].map((edge) => Math.min(Math.max(edge, least), most));
  return { value, reach, low, high, cut: low > value - reach || high < value + reach };
}

// What follows a value: "± 0.4", or "(0.0 to 5.4)" if the band is cut.
export function bandText({ reach, low, high, cut }, decimals = decimalsFor(reach)) {
  return cut ? `(${fixed(low, decimals)} to ${fixed(high, decimals)})` : `± ${fixed(reach, decimals)}`;
}
