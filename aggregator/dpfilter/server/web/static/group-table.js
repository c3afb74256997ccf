// The groups' latest estimates, to be searched and sorted. A group is known by its place in the study.

import { Z95 } from "./numbers.js";

const natural = new Intl.Collator(undefined, { numeric: true }); // "feeder 9" before "feeder 10"

// A search ignores case and accents.
const folded = (text) => text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();

export class GroupTable {
  fleet = null; // the whole fleet's estimate, at the same step as the groups'
  output = 0;
  #rows = [];

  constructor(names) {
    this.names = names;
    this.folded = names.map(folded);
    this.byName = [...names.keys()].sort((a, b) => natural.compare(names[a], names[b]));
  }

  // Takes an answer of groups.json. Just after a retune, its groups may not be those of the study.
  update({ estimates: [fleet], groups }) {
    const byName = new Map(groups.map((row) => [row.group, row]));
    [this.fleet, this.#rows] = [fleet, this.names.map((name) => byName.get(name))];
  }

  participants = (place) => this.#rows[place]?.participants ?? null;
  value = (place) => this.#rows[place]?.value[this.output] ?? null;
  reach = (place) => (this.value(place) === null ? null : Z95 * this.#rows[place].std[this.output]);

  // The groups whose names have every word. Those with no estimate come last in either direction.
  find(search, key, descending) {
    const words = folded(search).split(/\s+/);
    const found = this.byName.filter((place) => words.every((word) => this.folded[place].includes(word)));
    if (key === "name") return descending ? found.reverse() : found;
    const numbers = this.names.map((_, place) => this[key](place)), sign = descending ? -1 : 1;
    return found.sort((a, b) => (numbers[a] === null) - (numbers[b] === null) || sign * (numbers[a] - numbers[b]));
  }

  // The span of all the bands, and the width of a typical one.
  extent() {
    const known = this.byName.filter((place) => this.value(place) !== null);
    const reaches = Float64Array.from(known, this.reach).sort();
    return {
      low: known.reduce((low, place) => Math.min(low, this.value(place) - this.reach(place)), Infinity),
      high: known.reduce((high, place) => Math.max(high, this.value(place) + this.reach(place)), -Infinity),
      reach: reaches[reaches.length >> 1],
    };
  }
}
