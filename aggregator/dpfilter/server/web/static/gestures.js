// A chart under keys, fingers and the wheel. uPlot itself follows the mouse, and selects by dragging.

import { selectRange } from "./selection.js";

const WHEEL = 1 / 200; // the log of the zoom, for each pixel of scrolling
const PINCH = 1.15; // the change in the fingers' spread at which the chart follows

export function listenForGestures(chart) {
  const { box, plot, readout } = chart;
  const leftOf = (event) => event.clientX - plot.over.getBoundingClientRect().left;

  const keys = {
    ArrowLeft: (event) => readout.move(event.shiftKey ? -10 : -1),
    ArrowRight: (event) => readout.move(event.shiftKey ? 10 : 1),
    Home: () => readout.moveTo(0),
    End: () => readout.moveTo(plot.over.clientWidth),
    PageUp: () => chart.view.move(-0.5),
    PageDown: () => chart.view.move(0.5),
    "+": () => chart.view.zoom(0.5, readout.point?.step),
    "=": () => keys["+"](),
    "-": () => chart.view.zoom(2, readout.point?.step),
    0: () => selectRange({}),
    Escape: () => readout.hide(),
  };
  box.addEventListener("keydown", (event) => {
    if (!chart.view || !keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    readout.box.setAttribute("aria-live", "polite"); // only now: a moving mouse would never let it finish
    keys[event.key](event);
  });
  box.addEventListener("blur", () => {
    readout.box.removeAttribute("aria-live");
    readout.hide();
  });
  plot.over.addEventListener("dblclick", () => selectRange({}));

  // The wheel alone scrolls the page. A pinch on a trackpad arrives as Ctrl and the wheel.
  plot.over.addEventListener("wheel", (event) => {
    if (!chart.view || !event.ctrlKey) return;
    event.preventDefault();
    chart.view.zoom(Math.exp(event.deltaY * WHEEL), chart.stepAt(leftOf(event)), true);
  }, { passive: false });

  let spread = null;
  function touched(event) {
    const [one, other] = [...event.touches].map(leftOf);
    if (!chart.view) return;
    if (other === undefined) return readout.moveTo(Math.max(0, Math.min(one, plot.over.clientWidth)));
    event.preventDefault();
    readout.hide();
    const now = Math.max(20, Math.abs(one - other));
    if (event.type === "touchstart") spread = now;
    if (Math.max(spread / now, now / spread) < PINCH) return;
    chart.view.zoom(spread / now, chart.stepAt((one + other) / 2), true);
    spread = now;
  }
  for (const type of ["touchstart", "touchmove"]) plot.over.addEventListener(type, touched, { passive: false });
}
