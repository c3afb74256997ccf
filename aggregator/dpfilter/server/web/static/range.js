// The controls that choose the time range.

import { $, element, setText } from "./dom.js";
import { selectRange } from "./selection.js";
import { spans } from "./viewport.js";

let view = null, calendar = null;

export function setUpRange(study) {
  calendar = study.calendar;
  $("spans").replaceChildren(...spans(study.period).map(([textContent, last]) =>
    element("button", { textContent, value: last, onclick: () => selectRange({ last }) })));
  const field = calendar.utc ? { type: "date" } : { type: "datetime-local", step: study.period < 60 ? 1 : 60 };
  for (const id of ["from", "to"]) Object.assign($(id), field);
}

export function showRange(shown) {
  view = shown;
  for (const button of $("spans").children) button.setAttribute("aria-pressed", Number(button.value) === view.last);
  $("later").setAttribute("aria-disabled", view.atEnd); // unlike `disabled`, it keeps the keyboard's focus
  $("to-now").hidden = view.live;
  setText($("shown"), calendar.between(view.from, view.to));
}

function showDates(open) {
  $("dates").hidden = !open;
  $("pick-dates").setAttribute("aria-expanded", open);
  if (open) [$("from").value, $("to").value] = [view.from, view.to].map((step) => calendar.field(step));
  $(open ? "from" : "pick-dates").focus();
}

$("earlier").onclick = () => view?.move(-0.5);
$("later").onclick = () => view?.move(0.5);
$("zoom-in").onclick = () => view?.zoom(0.5);
$("zoom-out").onclick = () => view?.zoom(2);
$("to-now").onclick = () => selectRange({});
$("pick-dates").onclick = () => view && showDates($("dates").hidden);
$("dates").onsubmit = (event) => {
  event.preventDefault();
  view.show(...[$("from"), $("to")].map((field) => calendar.step(field.value)).sort((a, b) => a - b));
  showDates(false);
};
