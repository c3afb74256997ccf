// The groups' latest estimates, to be searched and sorted. A group is known by its place in the study.

import { asChosen, band } from "./numbers.js";

const natural = new Intl.Collator(undefined, { numeric: true }); // "feeder 9" before "feeder 10"

// A search ignores case and accents, and the shapes that a keyboard gives to apostrophes, quotes and dashes.
function folded(text) {
  const plain = text.replace(/[‘’‚‛ʻʼ′´`]/g, "'").replace(/[“”„‟″«»]/g, '"').replace(/[\p{Pd}−]/gu, "-");
  return plain.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();
}

export class GroupTable {
  fleet = null; // the whole fleet's estimate, at the same step as the groups'
  output = 0;
  plain = false;
  #rows = [];

  constructor(study) {
    const names = study.groups ?? [];
    Object.assign(this, { study, names });
    this.folded = names.map(folded);
    this.byName = [...names.keys()].sort((a, b) => natural.compare(names[a], names[b]));
  }

  // Takes an answer of groups.json. Just after a retune, its groups may not be those of the study.
  update({ estimates: [fleet], groups }) {
    const byName = new Map(groups.map((row) => [row.group, row]));
    [this.fleet, this.#rows] = [fleet, this.names.map((name) => byName.get(name))];
  }

  participants = (place) => this.#rows[place]?.participants ?? null;
  doubt = (place) => this.#rows[place]?.doubt ?? null;
  value = (place) => asChosen(this.#rows[place], this.plain)?.value[this.output] ?? null;
  band = (place) => band(this.study, asChosen(this.#rows[place], this.plain), this.output);
  reach = (place) => this.band(place)?.reach ?? null;

  // For each cause of doubt, the names of the groups that it holds for.
  causes() {
    const found = new Map();
    for (const place of this.byName.filter(this.doubt)) {
      if (!found.has(this.doubt(place))) found.set(this.doubt(place), []);
      found.get(this.doubt(place)).push(this.names[place]);
    }
    return found;
  }

  // The groups whose names have every word. Those with no estimate come last in either direction.
  find(search, key, descending, onlyDoubted) {
    const words = folded(search).split(/\s+/);
    const among = onlyDoubted ? this.byName.filter(this.doubt) : this.byName;
    const found = among.filter((place) => words.every((word) => this.folded[place].includes(word)));
    if (key === "name") return descending ? found.reverse() : found;
    const numbers = this.names.map((_, place) => this[key](place)), sign = descending ? -1 : 1;
    return found.sort((a, b) => (numbers[a] === null) - (numbers[b] === null) || sign * (numbers[a] - numbers[b]));
  }

  // The span of all the bands, and the width of a typical one.
  extent() {
    const known = this.byName.map(this.band).filter(Boolean);
    const reaches = Float64Array.from(known, (each) => each.reach).sort();
    return {
      low: known.reduce((low, each) => Math.min(low, each.low), Infinity),
      high: known.reduce((high, each) => Math.max(high, each.high), -Infinity),
      reach: reaches[reaches.length >> 1],
    };
  }
}
