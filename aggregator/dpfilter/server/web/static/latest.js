// The latest estimate in figures, above and below the charts.

import { $, setText } from "./dom.js";
import { band, bandText, fixed, rounded } from "./numbers.js";

export function showLatest(study, estimate, absent = estimate?.doubt ? "no estimate" : "waiting for reports") {
  [...$("outputs").children].forEach((figure, output) => {
    const found = band(study, estimate, output);
    setText(figure.querySelector(".value"), found ? rounded(found.value, found.reach) : "–");
    setText(figure.querySelector(".band"), found ? `${bandText(found)} ${study.unit} (95% band)` : absent);
  });
  setText($("participants"), estimate ? fixed(estimate.participants, 0) : "–");
  setText($("reports"), estimate ? fixed(estimate.reports, 0) : "–");
  setText($("fit"), estimate?.misfit?.toPrecision(3) ?? "–");
  setText($("time"), estimate ? study.calendar.brief(estimate.step) : "–");
}
