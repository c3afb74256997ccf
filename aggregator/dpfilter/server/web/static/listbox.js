// A list of any length that is quick to scroll, since only the rows in view are in the document.

import { element, style } from "./dom.js";

const SPARE = 4; // rows drawn beyond each edge

export class Listbox {
  #items = [];
  #active = 0; // the row that the keyboard is on

  // `makeRow()` makes a row, `fillRow(row, item)` fills it, and `choose(item)` follows a click or Enter.
  constructor(box, { makeRow, fillRow, choose }) {
    Object.assign(this, { box, makeRow, fillRow, choose });
    this.rows = box.appendChild(element("div", { role: "presentation" }));
    box.addEventListener("scroll", () => this.draw());
    box.addEventListener("keydown", (event) => this.#pressed(event));
    box.addEventListener("click", (event) => {
      const row = event.target.closest("[role=option]");
      if (row) this.#open(row.ariaPosInSet - 1);
    });
    new ResizeObserver(() => this.draw()).observe(box);
  }

  get #height() {
    return parseFloat(style(this.box, "--row"));
  }

  show(items, { fromTop = false } = {}) {
    this.#items = items;
    if (fromTop) this.box.scrollTop = this.#active = 0;
    this.#active = Math.max(0, Math.min(this.#active, items.length - 1));
    this.draw();
  }

  openActive() {
    if (this.#items.length) this.#open(this.#active);
  }

  draw() {
    const { box, rows } = this, height = this.#height, total = this.#items.length;
    rows.style.height = `${total * height}px`;
    const first = Math.max(0, Math.floor(box.scrollTop / height) - SPARE);
    const count = Math.max(0, Math.min(total - first, Math.ceil(box.clientHeight / height) + 2 * SPARE));
    while (rows.children.length > count) rows.lastChild.remove();
    while (rows.children.length < count) rows.append(this.makeRow());
    [...rows.children].forEach((row, offset) => {
      const index = first + offset;
      Object.assign(row, { id: `${box.id}-${index}`, ariaPosInSet: index + 1, ariaSetSize: total });
      row.style.top = `${index * height}px`;
      row.classList.toggle("active", index === this.#active);
      this.fillRow(row, this.#items[index]);
    });
    box.setAttribute("aria-activedescendant", rows.querySelector(".active")?.id ?? "");
  }

  #open(index) {
    this.#active = index;
    this.choose(this.#items[index]);
    this.draw();
  }

  #pressed(event) {
    const { box } = this, height = this.#height, page = Math.floor(box.clientHeight / height);
    const by = { ArrowUp: -1, ArrowDown: 1, PageUp: -page, PageDown: page, Home: -Infinity, End: Infinity }[event.key];
    if (by === undefined && event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    if (by === undefined) return this.openActive();
    this.#active = Math.max(0, Math.min(this.#active + by, this.#items.length - 1));
    const top = this.#active * height;
    box.scrollTop = Math.min(top, Math.max(box.scrollTop, top + height - box.clientHeight));
    this.draw();
  }
}
