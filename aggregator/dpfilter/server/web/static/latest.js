// The latest estimate in figures, above and below the charts.

import { $, setText } from "./dom.js";
import { band, bandText, fixed, rounded } from "./numbers.js";

function whyNone(estimate) {
  if (estimate?.isPlain && estimate.participants) return estimate.reports ? "no plain estimate" : "no report at this step";
  return estimate?.doubt ? "no estimate" : "waiting for reports";
}

export function showLatest(study, estimate, absent = whyNone(estimate)) {
  [...$("outputs").children].forEach((figure, output) => {
    const found = band(study, estimate, output);
    setText(figure.querySelector(".value"), found ? rounded(found.value, found.reach) : "–");
    setText(figure.querySelector(".band"), found ? `${bandText(found)} ${study.unit} (${estimate.isPlain ? "plain, " : ""}95% band)` : absent);
  });
  setText($("participants"), estimate ? fixed(estimate.participants, 0) : "–");
  if (estimate) $("enrolled").parentElement.hidden = estimate.enrolled === null;
  setText($("enrolled"), estimate?.enrolled == null ? "–" : fixed(estimate.enrolled, 0));
  setText($("reports"), estimate ? fixed(estimate.reports, 0) : "–");
  setText($("fit"), estimate?.misfit?.toPrecision(3) ?? "–");
  setText($("time"), estimate ? study.calendar.brief(estimate.step) : "–");
}
