// The panel that says whether the page is live, and whether the latest estimate can be believed.

import { $, say, setText } from "./dom.js";

const LATE = 5; // seconds
let timer = null;

// The seconds without an answer after which the figures are stale: three periods, but from 3 to 10.
const patience = (period) => Math.min(Math.max(3 * period, 3), 10);

// The state is repeated beside each figure, since on a phone the header is seldom in view.
export function setState(text, offline = text === "no connection", repeated = text !== "live") {
  clearTimeout(timer);
  for (const notice of document.querySelectorAll(".notice")) say(notice, repeated && text);
  setText($("state"), text);
  $("state").classList.toggle("live", text === "live");
  document.body.classList.toggle("offline", offline);
}

export function setUp(study) {
  $("name").textContent = document.title = study.name;
}

export function show({ study, fleet, lag, problems, heardAt, selection }) {
  say($("misfit"), fleet?.doubt && `Do not trust the ${selection.group === null ? "" : "fleet's "}band: ${fleet.doubt}.`);
  $("incomplete").hidden = !fleet || fleet.complete || !fleet.trusted;
  const timely = fleet?.doubt ? "not trusted" : "live";
  const stale = () => setState(`stale: no update since ${study.calendar.moment(heardAt)}`, true);
  const left = heardAt + 1000 * patience(study.period) - Date.now();
  if (left <= 0) return stale();
  const trouble = problems[0] ?? (lag > LATE ? `${Math.round(lag)} s behind` : null);
  setState(trouble ?? timely, false, Boolean(trouble || (fleet?.doubt && selection.group === null))); // a group has its own trust
  timer = setTimeout(stale, left);
}
