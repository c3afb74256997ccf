// One output's estimates, band and forecast, drawn by uPlot. The x axis is in seconds.

import { style } from "./dom.js";
import { listenForGestures } from "./gestures.js";
import { drawMarks } from "./marks.js";
import { band, tickLabels } from "./numbers.js";
import { Readout } from "./readout.js";

const FONT = "11px system-ui, sans-serif";
const colour = (name) => () => style(document.documentElement, name);
const dark = matchMedia("(prefers-color-scheme: dark)");

// The points of a line that have no neighbour to be joined to.
function lonePoints(plot, series) {
  const values = plot.data[series];
  const lone = [...values.keys()].filter((i) => values[i] != null && values[i - 1] == null && values[i + 1] == null);
  return lone.length ? lone : null;
}

function line(name, more = {}) {
  const points = { show: false, filter: lonePoints, size: 5, fill: colour(name) };
  return { stroke: colour(name), width: 1.75, points, ...more };
}

const edge = () => ({ stroke: "transparent", width: 0.01, points: { show: false } });

function valueRange(_, low, high) {
  if (low === null) return [null, null];
  const pad = Math.max((high - low) * 0.06, Math.abs(high) * 1e-9) || 1;
  return [low - pad, high + pad];
}

// Low, high and value of the estimates, the same of the forecast, and the fleet's value.
function columns(points, output, study) {
  const three = (bands) => ["low", "high", "value"].map((key) => bands.map((each) => each && each[key]));
  const past = points.map((point) => band(study, point.estimate, output));
  // The forecast's line sets out from the last estimate.
  const ahead = points.map((point, i) => band(study, point.forecast, output) ?? (points[i + 1]?.forecast ? past[i] : null));
  const fleet = points.map((point) => (point.fleet ? point.fleet.value[output] : undefined));
  const gaps = three(past).map((values) => values.map((value, i) => (points[i].estimate || points[i].forecast ? value : undefined)));
  return [points.map((point) => point.step * study.period), fleet, ...gaps, ...three(ahead)];
}

export class Chart {
  points = []; // {step, estimate, forecast, fleet}, in order; a point has at least one of the three
  view = null;

  constructor(box, study, output) {
    Object.assign(this, { box, study, output });
    this.readout = new Readout(this);
    this.plot = new uPlot(this.#options(), columns([], output, study), box);
    this.plot.over.append(this.readout.dot);
    listenForGestures(this);
    this.sizes = new ResizeObserver(() => box.clientWidth && this.plot.setSize({ width: box.clientWidth, height: box.clientHeight }));
    this.sizes.observe(box);
    dark.addEventListener("change", this.redraw);
  }

  #options() {
    const { calendar, period } = this.study;
    const axis = { font: FONT, stroke: colour("--quiet"), grid: { stroke: colour("--rule"), width: 1 }, ticks: { show: false } };
    const widest = (_, labels) => 14 + 7 * Math.max(2, ...(labels ?? []).map((label) => label.length));
    const timeLabels = (plot, times, axis, space, gap) => {
      const room = (time) => plot.bbox.width / devicePixelRatio - plot.valToPos(time, "x");
      return calendar.ticks(times, gap).map((label, i) => (room(times[i]) > 22 ? label : "")); // or it is cut off
    };
    return {
      width: 300,
      height: 200,
      padding: [8, 16, 0, 0],
      legend: { show: false },
      tzDate: (seconds) => uPlot.tzDate(new Date(seconds * 1000), calendar.zone),
      cursor: { y: false, points: { show: false }, drag: { setScale: false, dist: 6 }, bind: { dblclick: () => null } },
      scales: {
        x: { range: () => (this.view ? [this.view.from * period, this.view.to * period] : [null, null]) },
        y: { range: valueRange },
      },
      axes: [
        { ...axis, size: 42, space: period < 60 ? 84 : 72, values: timeLabels },
        { ...axis, size: widest, space: 40, values: (_, ticks, i, space, gap) => tickLabels(ticks, gap) },
      ],
      series: [
        {},
        { stroke: colour("--fleet"), width: 1, points: { show: false } },
        edge(), edge(), line("--line"),
        edge(), edge(), line("--forecast", { dash: [5, 4].map((length) => length * devicePixelRatio) }),
      ],
      bands: [{ series: [3, 2], fill: colour("--line-back") }, { series: [6, 5], fill: colour("--forecast-back") }],
      hooks: {
        drawAxes: [() => this.view && drawMarks(this)],
        setCursor: [() => this.readout.update()],
        setSelect: [() => this.#zoomToSelection()],
      },
    };
  }

  #zoomToSelection() {
    const { left, width } = this.plot.select;
    this.plot.setSelect({ width: 0, height: 0 }, false);
    if (width > 0) this.view?.show(this.stepAt(left), this.stepAt(left + width));
  }

  // To and from pixels, counted from the plot's left edge.
  stepAt = (left) => this.plot.posToVal(left, "x") / this.study.period;
  leftOf = (step) => this.plot.valToPos(step * this.study.period, "x");

  redraw = () => this.plot.redraw();

  show(view, points) {
    [this.view, this.points] = [view, points];
    this.plot.setData(columns(points, this.output, this.study));
    this.readout.update();
    const drawn = (point) => point.step >= view.from && point.step <= view.to && band(this.study, point.estimate ?? point.forecast, this.output);
    this.box.querySelector(".nothing").hidden = points.some(drawn);
  }

  destroy() {
    dark.removeEventListener("change", this.redraw);
    this.sizes.disconnect();
    this.plot.destroy();
  }
}
