// The panel with the charts, of the whole fleet or of one group.

import { Chart } from "./chart.js";
import { $, fromTemplate, say, setText } from "./dom.js";
import { offerDownload } from "./downloads.js";
import { showLatest } from "./latest.js";
import { doubted } from "./marks.js";
import { asChosen, counted } from "./numbers.js";
import { setUpRange, showRange } from "./range.js";
import { selectGroup, selectPlain } from "./selection.js";
import { Forecast, History } from "./series.js";
import { Viewport } from "./viewport.js";

const SETTLE = 80; // milliseconds to wait before fetching a new range, in case a gesture goes on
let charts = [], now = null, view = null;
let own, forecast, wholeFleet; // the last is drawn behind a group's own line

export function setUp(study) {
  charts.forEach((chart) => chart.destroy());
  $("outputs").replaceChildren();
  charts = study.names.map((name, output) => {
    const figure = $("outputs").appendChild(fromTemplate("output"));
    figure.querySelector(".label").textContent = `${name} (${study.statistic})`;
    figure.querySelector(".chart").setAttribute("aria-label", `Estimates of ${name}, with the 95% band`);
    return new Chart(figure.querySelector(".chart"), study, output);
  });
  setUpRange(study);
  $("plain-switch").hidden = !study.plain;
  own = forecast = null;
}

export async function show(given, signal) {
  const { study, fleet, selection: { group, plain } } = (now = given);
  if (!own || own.group !== group) open(study, group);
  $("plain").checked = plain;
  setText($("key-estimate"), `${plain ? "Plain estimate" : "Estimate"}, 95% band`);
  if (group === null) showLatest(study, asChosen(fleet, plain));
  if (!fleet) return;
  const wanted = new Viewport(now);
  if (!own.holds(wanted)) {
    $("outputs").classList.add("loading");
    draw(); // at once, so that one group's line never stands under another's name
    if (own.rows.length) await new Promise((resolve) => setTimeout(resolve, SETTLE));
    signal.throwIfAborted();
  }
  try {
    const [latest] = await Promise.all([
      group === null ? fleet : own.latest(signal), own.load(wanted, signal), wholeFleet?.load(wanted, signal),
    ]);
    showLatest(study, asChosen(latest, plain));
    say($("group-doubt"), group !== null && latest?.doubt && `Do not trust this group's band: ${latest.doubt}.`);
  } finally {
    if (!signal.aborted) {
      $("outputs").classList.remove("loading");
      draw();
    }
  }
  forecast.renew(view);
}

function open(study, group) {
  [own, forecast] = [new History(group), new Forecast(group, forecastArrived)];
  wholeFleet = group !== null && study.statistic === "mean" ? new History(null) : null;
  setText($("subject"), group ?? "Whole fleet");
  $("to-fleet").hidden = group === null;
  showLatest(study, null, "");
  say($("group-doubt"), "");
}

function forecastArrived(which) {
  if (which === forecast) draw();
  else if (own?.rows.length) forecast.renew(view); // it had to wait for that of the group before
}

function draw() {
  view = new Viewport(now, own.rows[0]?.step);
  const byStep = new Map(), last = own.rows.at(-1)?.step ?? -1;
  const ahead = view.ahead ? forecast.rows.filter((row) => row.step > last) : [];
  for (const [key, rows] of Object.entries({ estimate: own.rows, forecast: ahead, fleet: wholeFleet?.rows ?? [] })) {
    for (const row of rows) byStep.set(row.step, { ...byStep.get(row.step), step: row.step, [key]: asChosen(row, now.selection.plain) });
  }
  const points = [...byStep.values()].sort((a, b) => a.step - b.step);
  charts.forEach((chart) => chart.show(view, points));
  showRange(view);
  $("key-forecast").hidden = !ahead.length;
  $("key-fleet").hidden = !wholeFleet;
  $("key-doubt").hidden = !points.some(doubted);
  const thinned = own.thinned ? "Only some steps of this range are drawn. Zoom in to see them all." : "";
  say($("chart-note"), `${thinned} ${forecastNote()}`.trim());
}

// The end moves on with each step, so it is named while it is near, and not only while it is in view.
function forecastNote() {
  if (forecast.refusal) return `No forecast: ${forecast.refusal}.`;
  const end = view.latest + view.horizon, near = view.ahead && end - view.to < (view.to - view.from) / 2;
  return near ? `Forecasts here end ${counted(view.horizon, "step")} ahead, at ${now.study.calendar.full(end)}.` : "";
}

// The parameters of estimates.csv for what is drawn.
function drawn() {
  if (!view) return {};
  const ahead = forecast.refusal ? 0 : view.ahead, to = Math.min(view.to, view.latest + ahead);
  return { from: Math.min(view.from, to + 1), to, forecast: ahead || null };
}

$("plain").onchange = (event) => selectPlain(event.target.checked);
$("to-fleet").onclick = () => {
  selectGroup(null);
  charts[0].box.focus({ preventScroll: true });
};
const fileName = () => (own.group === null ? "estimates.csv" : `estimates-${own.group}.csv`);
const subject = () => ({ group: own.group, plain: now.selection.plain || null });
offerDownload($("download"), () => ["estimates.csv", subject(), fileName()]);
offerDownload($("download-shown"), () => ["estimates.csv", { ...subject(), ...drawn() }, fileName()]);
