// The steps that the charts show, and the ways to move them.

import { DAY, HOUR, MINUTE } from "./calendar.js";
import { selectRange } from "./selection.js";

const FEWEST = 6, USUAL = 300; // steps on a chart
const AHEAD = 1 / 3; // of a live chart's past, as forecast
const FURTHEST = 1000; // steps of forecast
const LAST_SECOND = 253e9; // in the year 9987
const SPANS = [
  ["10 s", 10], ["1 min", MINUTE], ["5 min", 5 * MINUTE], ["1 h", HOUR], ["6 h", 6 * HOUR], ["1 d", DAY],
  ["3 d", 3 * DAY], ["7 d", 7 * DAY], ["30 d", 30 * DAY], ["90 d", 90 * DAY], ["1 y", 365 * DAY], ["5 y", 1826 * DAY],
];

// The ranges worth offering at this period, as [label, steps].
export function spans(period) {
  const steps = SPANS.map(([label, seconds]) => [label, Math.round(seconds / period)]);
  return [...steps.filter(([, count]) => count >= 24).slice(0, 5), ["All", Infinity]];
}

function usualSpan(period) {
  const distance = (steps) => Math.abs(Math.log(steps / USUAL));
  return spans(period).map(([, steps]) => steps).reduce((best, steps) => (distance(steps) < distance(best) ? steps : best));
}

export class Viewport {
  // A live view begins no earlier than `first`, the first step that has an estimate.
  constructor({ study, fleet, selection }, first = 0) {
    this.latest = fleet.step;
    this.live = selection.from === undefined;
    this.horizon = selection.plain ? 0 : Math.min(study.forecast_steps ?? 0, FURTHEST);
    this.end = Math.floor(LAST_SECOND / study.period);
    if (this.live) {
      this.last = selection.last ?? usualSpan(study.period);
      this.from = Math.max(0, Math.min(Math.max(this.latest - this.last + 1, first), this.latest - FEWEST));
      this.to = this.latest + Math.min(this.horizon, Math.ceil((this.latest - this.from) * AHEAD));
    } else {
      this.from = Math.min(selection.from, this.end - 1);
      this.to = Math.min(selection.to, this.end);
    }
  }

  // How many steps of forecast are in view.
  get ahead() {
    return Math.max(0, Math.min(this.to - this.latest, this.horizon));
  }

  show(from, to, replace = false) {
    const missing = Math.max(0, FEWEST - (to - from)) / 2, first = Math.max(0, Math.floor(from - missing));
    selectRange({ from: first, to: Math.max(Math.ceil(to + missing), first + FEWEST) }, replace);
  }

  // A factor below 1 zooms in. With no step to hold in place, a live view stays live.
  zoom(factor, around = null, replace = false) {
    if (this.live && around === null) {
      return selectRange({ last: Math.max(FEWEST, Math.round((this.latest - this.from + 1) * factor)) }, replace);
    }
    const centre = around ?? (this.from + this.to) / 2, inwards = factor < 1 ? 1 : 0;
    const from = centre - (centre - this.from) * factor, to = centre + (this.to - centre) * factor;
    const limit = Math.max(this.to, this.latest + Math.min(this.horizon, (this.latest - from) * AHEAD));
    this.show(from + inwards, Math.min(to - inwards, limit), replace);
  }

  // Whether there is nothing later to move to.
  get atEnd() {
    return this.horizon ? this.to >= this.latest + this.horizon : this.live;
  }

  // By a share of the width. Moving up to the latest step makes the view live; moving on goes into the forecast.
  move(share) {
    if (share > 0 && this.atEnd) return;
    if (share > 0 && this.ahead) {
      const by = Math.min(Math.round((this.to - this.from) * share), this.latest + this.horizon - this.to);
      return this.show(this.from + by, this.to + by);
    }
    const width = (this.live ? this.latest : this.to) - this.from, from = Math.max(0, this.from + Math.round(width * share));
    if (share > 0 && from + width >= this.latest) selectRange({ last: width + 1 });
    else this.show(from, from + width);
  }
}
