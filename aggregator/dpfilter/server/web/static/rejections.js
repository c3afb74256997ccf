// The panel that lists whose reports have failed their proofs. It is hidden until one has.

import { json } from "./api.js";
import { $, element, say, setText } from "./dom.js";
import { counted, fixed } from "./numbers.js";

let shown = "";

export async function show({ study }, signal) {
  if (!study.proofs) return;
  const { reports, participants, failing, latest } = await json("rejections.json", {}, signal);
  $("rejections").hidden = !reports;
  setText($("rejected-count"), `${fixed(reports, 0)} from ${counted(participants, "participant")}`);
  say($("failing"), failing && `${counted(failing, "participant")} lately sent reports that failed their proofs. Those are left out.`);
  $("rejected").hidden = !latest;
  if (JSON.stringify(latest) === shown) return;
  shown = JSON.stringify(latest);
  $("rejected").classList.toggle("grouped", Boolean(study.groups));
  $("rejected-rows").replaceChildren(...(latest ?? []).map(({ pseudonym, group, reports, last_step }) =>
    element("tr", {}, ...[pseudonym, group, fixed(reports, 0), study.calendar.brief(last_step)].map((textContent) =>
      element("td", {}, element("bdi", { textContent }))))));
}
