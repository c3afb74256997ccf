// Polls the daemon, and hands what it hears to the panels.

import { Declined, Refused, json } from "./api.js";
import { Calendar } from "./calendar.js";
import { $, say } from "./dom.js";
import * as estimates from "./estimates.js";
import * as groups from "./groups.js";
import * as health from "./health.js";
import { askForToken } from "./login.js";
import * as privacy from "./privacy.js";
import * as rejections from "./rejections.js";
import { onSelection, selection } from "./selection.js";

// A panel is a module with either or both of these, and a section in page.html:
//   setUp(study)       at the start, and after a retune
//   show(now, signal)  at each poll and each change of the selection. `now` has the study, the fleet's latest
//                      estimate, the daemon's lag and problems, when those were heard, and the selection.
//                      Pass `signal` to `json`.
const PANELS = [health, estimates, groups, rejections, privacy];
const STUDY_LASTS = 30_000; // milliseconds

let study = null, studyText = "", studyAt = -Infinity, heard = null;
let round = new AbortController(), timer = null;

async function poll(signal) {
  const told = performance.now() > studyAt + STUDY_LASTS ? await json("study.json", {}, signal) : null;
  const { estimates: [fleet], lag, problems } = await json("estimates.json", { last: 1 }, signal);
  heard = { fleet, lag, problems, heardAt: Date.now() };
  $("main").hidden = false;
  if (!told) return;
  studyAt = performance.now();
  if (JSON.stringify(told) === studyText) return;
  [study, studyText] = [{ ...told, calendar: new Calendar(told.period, told.timezone) }, JSON.stringify(told)];
  PANELS.forEach((panel) => panel.setUp?.(study));
}

// A new round cancels the one before, so a slow answer cannot overwrite a newer one.
async function refresh({ polling }) {
  round.abort();
  clearTimeout(timer);
  const { signal } = (round = new AbortController());
  try {
    if (polling || !heard) await poll(signal);
    const chosen = selection();
    const now = { study, ...heard, selection: { ...chosen, plain: chosen.plain && Boolean(study.plain) } };
    await Promise.all(PANELS.map((panel) => panel.show?.(now, signal)));
    say($("trouble"), "");
  } catch (error) {
    if (signal.aborted) return;
    if (error instanceof Refused) {
      heard = null;
      health.setState("locked");
      return askForToken().then(() => refresh({ polling: true }));
    }
    if (error instanceof Declined) {
      say($("trouble"), `The daemon says: ${error.message}.`);
      if ($("main").hidden || error.status >= 500) health.setState(error.message);
    } else {
      [heard, studyAt] = [null, -Infinity];
      health.setState("no connection");
      console.error(error);
    }
  }
  if (signal.aborted || document.hidden) return;
  timer = setTimeout(refresh, 1000 * Math.min(Math.max((study?.period ?? 2) / 2, 0.25), 2), { polling: true });
}

onSelection(() => refresh({ polling: false }));
document.addEventListener("visibilitychange", () => document.hidden || !$("login").hidden || refresh({ polling: true }));
refresh({ polling: true });
