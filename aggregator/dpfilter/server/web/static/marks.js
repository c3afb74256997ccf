// What a chart has behind its lines: the stretches not to be believed, and where the forecast begins.

import { style } from "./dom.js";

export function doubted({ estimate, forecast }) {
  const row = estimate ?? forecast;
  return Boolean(row) && !(row.trusted && row.complete);
}

// As [from, to] in steps. Each point stands for the steps up to halfway to its neighbours.
export function doubtedStretches(points) {
  const own = points.filter((point) => point.estimate ?? point.forecast), found = [];
  const halfway = (i, side) => (own[i].step + (own[i + side]?.step ?? own[i].step + side)) / 2;
  own.forEach((point, i) => {
    if (!doubted(point)) return;
    if (i === 0 || !doubted(own[i - 1])) found.push([halfway(i, -1)]);
    found.at(-1)[1] = halfway(i, 1);
  });
  return found;
}

export function drawMarks({ plot, points, view, study }) {
  const { ctx, bbox: { left, top, width, height } } = plot, pixel = devicePixelRatio;
  const x = (step) => plot.valToPos(step * study.period, "x", true);
  const fill = (colour, ...box) => {
    ctx.fillStyle = style(document.documentElement, colour);
    ctx.fillRect(...box);
  };
  ctx.save();
  ctx.beginPath();
  ctx.rect(left, top, width, height);
  ctx.clip();
  for (const [from, to] of doubtedStretches(points)) {
    const span = Math.max(2 * pixel, x(to) - x(from));
    fill("--doubt", x(from), top, span, height);
    fill("--warn", x(from), top, span, 3 * pixel);
  }
  if (view.ahead) fill("--fleet", Math.round(x(view.latest)), top, pixel, height);
  ctx.restore();
}
