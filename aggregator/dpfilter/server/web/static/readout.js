// The box that gives the values under a chart's cursor.

import { element } from "./dom.js";
import { band, bandText, counted, fixed, rounded } from "./numbers.js";

const GAP = 14; // pixels between the cursor and the box

export class Readout {
  constructor(chart) {
    this.chart = chart;
    this.box = chart.box.querySelector(".readout");
    this.dot = element("div", { className: "dot", hidden: true });
  }

  // The points in view that have something to read.
  get #readable() {
    const { points, view } = this.chart;
    return points.filter((point) => (point.estimate ?? point.forecast) && point.step >= view.from && point.step <= view.to);
  }

  // The point nearest to the cursor, if the cursor is on the chart.
  get point() {
    const { plot, view, stepAt } = this.chart;
    if (!view || !(plot.cursor.left >= 0)) return null;
    const step = stepAt(plot.cursor.left), distance = (point) => Math.abs(point.step - step);
    return this.#readable.reduce((best, point) => (best && distance(best) <= distance(point) ? best : point), null);
  }

  // Moves the cursor by so many points. It starts from the latest estimate.
  move(by) {
    const points = this.#readable, from = this.point;
    const index = from ? points.indexOf(from) + by : points.findLastIndex((point) => point.estimate);
    const target = points[Math.max(0, Math.min(index, points.length - 1))];
    if (target) this.moveTo(Math.max(0, this.chart.leftOf(target.step)));
  }

  moveTo(left) {
    this.chart.plot.setCursor({ left, top: left < 0 ? -10 : 10 });
  }

  hide() {
    this.moveTo(-10);
  }

  update() {
    const point = this.point, { plot, box: frame } = this.chart;
    this.box.hidden = !point;
    this.#placeDot(point);
    if (!point) return;
    const lines = this.#lines(point).filter(([text]) => text);
    if (lines.map(([text]) => text).join("") !== this.box.textContent) {
      this.box.replaceChildren(...lines.map(([textContent, className = ""]) => element("div", { textContent, className })));
    }
    const x = plot.over.offsetLeft + plot.cursor.left, width = this.box.offsetWidth;
    const left = x > frame.clientWidth / 2 ? x - GAP - width : x + GAP;
    this.box.style.left = `${Math.max(0, Math.min(left, frame.clientWidth - width))}px`;
  }

  #placeDot(point) {
    const { plot, study, output, leftOf } = this.chart, own = point && band(study, point.estimate ?? point.forecast, output);
    this.dot.hidden = !own;
    if (!own) return;
    this.dot.classList.toggle("ahead", !point.estimate);
    Object.assign(this.dot.style, { left: `${leftOf(point.step)}px`, top: `${plot.valToPos(own.value, "y")}px` });
  }

  #lines({ step, estimate, forecast, fleet }) {
    const { study, output } = this.chart, row = estimate ?? forecast;
    const text = (found) => `${rounded(found.value, found.reach)} ${bandText(found)} ${study.unit}`;
    const own = band(study, row, output), whole = band(study, fleet, output);
    const enrolled = row.enrolled > row.participants ? ` of ${fixed(row.enrolled, 0)} enrolled` : "";
    return [
      [study.calendar.full(step), "quiet"],
      [own ? `${row.isPlain ? "Plain " : estimate ? "" : "Forecast "}${text(own)}` : "No estimate", "strong"],
      [whole && `Whole fleet ${text(whole)}`],
      [estimate && `${counted(row.participants, "participant")}${enrolled}, ${counted(row.reports, "report")}`, "quiet"],
      [row.doubt ? `Not trusted: ${row.doubt}` : !row.complete && "Incomplete: a source was behind", "doubted"],
    ];
  }
}
