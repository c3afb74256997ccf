// The estimates and the forecast behind a chart.

import { Declined, json } from "./api.js";

const POINTS = 2000; // asked for; the daemon thins a longer range
const REST = 10; // times as long as a forecast took, before it is renewed

// Published estimates never change, so only new steps are fetched.
export class History {
  rows = [];
  thinned = false;
  #wanted = null;
  #until = -1;

  constructor(group) {
    this.group = group;
  }

  holds(view) {
    return this.#wanted === key(view) && this.rows.length < 1.5 * POINTS;
  }

  // The latest estimate, wherever the chart is looking.
  async latest(signal) {
    return (await json("estimates.json", { group: this.group, last: 1 }, signal)).estimates[0];
  }

  async load(view, signal) {
    const to = Math.min(view.to, view.latest), held = this.holds(view) && to - this.#until <= POINTS / 10;
    if (held && to <= this.#until) return;
    // The daemon would take the number of a step far in the future for a unix time.
    const from = Math.min(held ? Math.max(view.from, this.#until + 1) : view.from, to + 1);
    const answer = await json("estimates.json", { group: this.group, from, to, points: POINTS }, signal);
    this.rows = [...(held ? this.rows.filter((row) => row.step >= view.from) : []), ...answer.estimates];
    this.thinned = answer.thinned || (held && this.thinned);
    [this.#wanted, this.#until] = [key(view), this.rows.at(-1)?.step ?? view.from - 1];
  }
}

const key = (view) => (view.live ? `${view.last}` : `${view.from} ${view.to}`);

// A forecast can take seconds, so nothing waits for it: `arrived` is called when there is news.
// There is one request at a time, and it is never cancelled, since the daemon would have to start afresh.
export class Forecast {
  static #busy = false;
  rows = [];
  refusal = ""; // why the daemon gives none
  #made = { latest: null, ahead: 0, due: 0 };

  constructor(group, arrived) {
    Object.assign(this, { group, arrived });
  }

  async renew({ latest, ahead }) {
    const made = this.#made, began = performance.now();
    if (Forecast.#busy || !ahead || (ahead <= made.ahead && (latest === made.latest || began < made.due))) return;
    Forecast.#busy = true;
    try {
      const answer = await json("forecast.json", { group: this.group, steps: ahead });
      [this.rows, this.refusal] = [answer.estimates, ""];
    } catch (error) {
      if (!(error instanceof Declined)) return; // the next poll meets the same fault, and reports it
      [this.rows, this.refusal] = [[], error.message];
    } finally {
      Forecast.#busy = false;
    }
    this.#made = { latest, ahead, due: began + REST * (performance.now() - began) };
    this.arrived(this);
  }
}
