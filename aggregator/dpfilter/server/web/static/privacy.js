// The panel that explains the guarantee: a list for each key of the study's `privacy`, in the daemon's words.

import { $, element } from "./dom.js";

const TITLES = {
  hidden: "Hidden",
  visible: "Not hidden",
  learned: "What can be learned about you",
  longer: "Longer changes (an epsilon above 10 hides little)",
  trust: "Trust",
};

export function setUp(study) {
  $("terms").textContent = study.terms;
  $("privacy").replaceChildren(...Object.entries(study.privacy).map(([id, lines]) =>
    element("div", {},
      element("h3", { textContent: TITLES[id] ?? id }),
      element("ul", { id }, ...lines.map((textContent) => element("li", { textContent }))))));
}
