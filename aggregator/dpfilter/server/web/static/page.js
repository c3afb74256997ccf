// Polls the daemon and fills the page. The study's text only ever goes into textContent.

import { Z95, draw, rounded, when } from "./chart.js";

const WINDOW = 300; // steps on the chart
const $ = (id) => document.getElementById(id);
let study = null, estimates = [];

class Refused extends Error {}

async function get(path, timeout = 10000) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${encodeURIComponent(token)}` } : {};
  const response = await fetch(path, { headers, signal: AbortSignal.timeout(timeout) });
  if (response.status === 401) throw new Refused();
  if (!response.ok) throw new Error(response.statusText);
  return response;
}

function setState(text) {
  $("state").textContent = text;
  $("state").classList.toggle("live", text === "live");
}

function showStudy() {
  $("name").textContent = document.title = study.name;
  $("terms").textContent = study.terms;
  for (const [id, lines] of Object.entries(study.privacy)) {
    $(id).replaceChildren(...lines.map((textContent) => Object.assign(document.createElement("li"), { textContent })));
  }
  $("outputs").replaceChildren(...study.names.map((name) => {
    const card = $("output").content.cloneNode(true);
    card.querySelector("h2").textContent = `${name} (${study.statistic})`;
    card.querySelector("svg").setAttribute("aria-label", `Recent estimates of ${name}, with the 95% band`);
    return card;
  }));
}

function showEstimates() {
  const latest = estimates.at(-1);
  [...$("outputs").children].forEach((card, i) => {
    const value = latest?.value[i] ?? null, reach = Z95 * latest?.std[i];
    card.querySelector(".value").textContent = value === null ? "–" : rounded(value, reach);
    card.querySelector(".band").textContent =
      value === null ? (latest?.doubt ? "no estimate" : "waiting for reports") : `± ${rounded(reach, reach)} ${study.unit} (95% band)`;
    draw(card.querySelector("svg"), estimates, i, study.period);
  });
  if (!latest) return;
  $("participants").textContent = latest.participants.toLocaleString();
  $("reports").textContent = latest.reports.toLocaleString();
  $("fit").textContent = latest.misfit === null ? "–" : latest.misfit.toPrecision(3);
  $("time").textContent = when(latest.step, study.period);
  $("misfit").hidden = latest.trusted;
  $("misfit").textContent = latest.doubt && `Do not trust the band: ${latest.doubt}.`;
  $("incomplete").hidden = latest.complete || !latest.trusted;
}

async function poll() {
  try {
    if (!study) {
      study = await (await get("study.json")).json();
      showStudy();
    }
    const from = estimates.length ? estimates.at(-1).step + 1 : 0;
    const answer = await (await get(`estimates.json?from=${from}&last=${WINDOW}`)).json();
    estimates = [...estimates, ...answer.estimates].slice(-WINDOW);
    $("main").hidden = false;
    showEstimates();
    const timely = estimates.at(-1)?.doubt ? "not trusted" : "live";
    setState(answer.problems[0] ?? (answer.lag > 5 ? `${Math.round(answer.lag)} s behind` : timely));
  } catch (error) {
    if (error instanceof Refused) return askForToken();
    setState("no connection");
  }
  setTimeout(poll, 1000 * Math.min(Math.max((study?.period ?? 2) / 2, 0.25), 5));
}

function askForToken() {
  $("refused").hidden = !sessionStorage.getItem("token");
  sessionStorage.removeItem("token");
  $("main").hidden = true;
  $("login").hidden = false;
  $("token").focus();
  setState("locked");
}

$("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", $("token").value.trim());
  $("login").reset();
  $("login").hidden = true;
  poll();
});

$("download").addEventListener("click", async () => {
  const href = URL.createObjectURL(await (await get("estimates.csv", 600000)).blob());
  Object.assign(document.createElement("a"), { href, download: "estimates.csv" }).click();
  URL.revokeObjectURL(href);
});

addEventListener("resize", () => study && showEstimates());
poll();
