// The panel that says whether the page is live, and whether the latest estimate can be believed.

import { $, say, setText } from "./dom.js";

const LATE = 5; // seconds

export function setState(text) {
  setText($("state"), text);
  $("state").classList.toggle("live", text === "live");
  document.body.classList.toggle("offline", text === "no connection");
}

export function setUp(study) {
  $("name").textContent = document.title = study.name;
}

export function show({ fleet, lag, problems }) {
  say($("misfit"), fleet?.doubt && `Do not trust the band: ${fleet.doubt}.`);
  $("incomplete").hidden = !fleet || fleet.complete || !fleet.trusted;
  const timely = fleet?.doubt ? "not trusted" : "live";
  setState(problems[0] ?? (lag > LATE ? `${Math.round(lag)} s behind` : timely));
}
