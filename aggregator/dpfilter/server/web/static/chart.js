// One output's recent estimates and their 95% band, as SVG.

export const Z95 = 1.96;
const TOP = 10, RIGHT = 8, BOTTOM = 22;

// A number, with as many decimals as its uncertainty deserves.
export function rounded(value, uncertainty) {
  const decimals = uncertainty > 0 ? 1 - Math.floor(Math.log10(uncertainty)) : 2;
  if (decimals > 8 || Math.abs(value) >= 1e12) return value.toPrecision(4);
  const digits = Math.max(decimals, 0);
  return value.toLocaleString(undefined, { minimumFractionDigits: digits, maximumFractionDigits: digits });
}

export function when(step, period) {
  const date = new Date(step * period * 1000);
  if (period >= 86400) return date.toLocaleDateString();
  if (period < 60) return date.toLocaleTimeString();
  return date.toLocaleString(undefined, { weekday: "short", hour: "numeric", minute: "2-digit" });
}

function add(svg, tag, attributes, text = "") {
  const element = document.createElementNS(svg.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  svg.append(element);
}

// Stretches of consecutive points that pass a test.
function runs(points, test) {
  const found = [];
  points.forEach((point, i) => {
    if (!test(point)) return;
    if (i === 0 || !test(points[i - 1])) found.push([]);
    found.at(-1).push(point);
  });
  return found;
}

function scale(points) {
  let low = Math.min(...points.map((p) => p.value - p.reach));
  let high = Math.max(...points.map((p) => p.value + p.reach));
  const pad = Math.max((high - low) * 0.05, Math.abs(high) * 1e-9) || 1;
  [low, high] = [low - pad, high + pad];
  const power = 10 ** Math.floor(Math.log10((high - low) / 5));
  const gap = power * [1, 2, 5, 10].find((k) => (high - low) / (k * power) <= 6);
  const ticks = Array.from({ length: 7 }, (_, i) => (Math.ceil(low / gap) + i) * gap);
  return { low, high, gap, ticks: ticks.filter((tick) => tick <= high) };
}

export function draw(svg, estimates, output, period) {
  svg.replaceChildren();
  const points = estimates.map((e) => ({
    step: e.step, value: e.value[output], reach: Z95 * e.std[output], doubt: !e.trusted || !e.complete,
  }));
  const known = (point) => point.value !== null;
  if (!points.some(known)) return;
  const { width, height } = svg.getBoundingClientRect();
  const { low, high, gap, ticks } = scale(points.filter(known));
  const labels = ticks.map((tick) => rounded(tick, gap * 10));
  const left = 12 + 7 * Math.max(...labels.map((label) => label.length));
  const first = points.find(known).step, last = points.at(-1).step;
  const x = (step) => left + ((step - first) / (last - first || 1)) * (width - left - RIGHT);
  const y = (value) => TOP + ((high - value) / (high - low)) * (height - TOP - BOTTOM);
  const trace = (run, side) => run.map((p) => `${x(p.step)},${y(p.value + side * p.reach)}`);

  for (const run of runs(points, (point) => known(point) && point.doubt)) {
    const from = x(run[0].step), span = Math.max(1, x(run.at(-1).step) - from);
    add(svg, "rect", { class: "doubt", x: from, y: TOP, width: span, height: height - TOP - BOTTOM });
  }
  ticks.forEach((tick, i) => {
    add(svg, "line", { class: "grid", x1: left, x2: width - RIGHT, y1: y(tick), y2: y(tick) });
    add(svg, "text", { x: left - 6, y: y(tick) + 4, "text-anchor": "end" }, labels[i]);
  });
  add(svg, "text", { x: left, y: height - 5 }, when(first, period));
  add(svg, "text", { x: width - RIGHT, y: height - 5, "text-anchor": "end" }, when(last, period));
  for (const run of runs(points, known)) {
    add(svg, "polygon", { class: "area", points: [...trace(run, 1), ...trace(run, -1).reverse()].join(" ") });
    add(svg, "polyline", { class: "line", points: trace([run[0], ...run], 0).join(" ") });
  }
}
