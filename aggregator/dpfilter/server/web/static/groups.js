// The panel that lists the groups, and opens one's chart.

import { json } from "./api.js";
import { $, element, fromTemplate, say, setText, style } from "./dom.js";
import { offerDownload } from "./downloads.js";
import { GroupTable } from "./group-table.js";
import { Listbox } from "./listbox.js";
import { asChosen, bandText, counted, decimalsFor, fixed } from "./numbers.js";
import { selectGroup } from "./selection.js";

const PAUSE = 0.3; // milliseconds between fetches, for each group: a long list is fetched less often
const PROBED = 20; // of the widest names, which decide the rows' height
let study, table, extent, chosen, fetchedAt, widest = [];
let order = { key: "name", descending: false };

const list = new Listbox($("group-list"), { makeRow: () => fromTemplate("group"), fillRow, choose });

export function setUp(given) {
  [study, table, fetchedAt] = [given, new GroupTable(given), -Infinity];
  $("groups").hidden = !table.names.length;
  $("group-output").hidden = study.names.length < 2;
  $("group-output").replaceChildren(...study.names.map((textContent) => element("option", { textContent })));
  const ruler = Object.assign(element("canvas").getContext("2d"), { font: `13px ${style(document.body, "font-family")}` });
  const widths = table.names.map((name) => ruler.measureText(name).width);
  widest = [...widths.keys()].sort((a, b) => widths[b] - widths[a]).slice(0, PROBED);
  arrange();
  fitNames();
}

// If a name is too long for its column, all names go above their figures. Rows share the height of the tallest.
function fitNames() {
  const box = $("group-list"), top = box.scrollTop, rows = widest.map((place) => {
    const row = Object.assign(fromTemplate("group"), { ariaSelected: true }); // which makes it bold
    row.classList.add("doubted"); // and this adds a sign
    row.querySelector(".group-name").textContent = table.names[place];
    row.style.height = "auto";
    return row;
  });
  box.classList.remove("stacked");
  box.style.removeProperty("--row");
  box.append(...rows);
  if (rows.map((row) => row.querySelector(".group-name")).some((name) => name.scrollWidth > name.clientWidth)) {
    box.classList.add("stacked");
    box.style.setProperty("--row", `${Math.max(...rows.map((row) => row.offsetHeight))}px`);
  }
  rows.forEach((row) => row.remove());
  box.scrollTop = top;
  list.draw();
}

export async function show({ fleet, selection }, signal) {
  chosen = selection.group;
  if (table.plain !== selection.plain) {
    table.plain = selection.plain;
    arrange({ fromTop: false });
  }
  list.draw();
  const due = fleet && fleet.step !== table.fleet?.step && performance.now() > fetchedAt + PAUSE * table.names.length;
  if (!table.names.length || !due) return;
  const first = !table.fleet;
  table.update(await json("groups.json", {}, signal));
  fetchedAt = performance.now();
  // Rows must not change places under somebody who is about to choose one.
  if (first || !$("group-list").matches(":hover, :focus-visible")) return arrange({ fromTop: false });
  rescale();
  list.draw();
}

function showCauses() {
  const lines = [...table.causes()].map(([why, names]) =>
    `${names.length > 1 ? `${counted(names.length, "group")} are` : `\u2068${names[0]}\u2069 is`} not trusted: ${why}.`);
  if (lines.join("") !== $("group-causes").textContent) {
    $("group-causes").replaceChildren(...lines.map((textContent) => element("li", { textContent })));
  }
  $("doubted-groups").hidden = !lines.length;
  $("only-doubted").checked &&= lines.length > 0;
}

function arrange({ fromTop = true } = {}) {
  showCauses();
  const found = table.find($("search").value, order.key, order.descending, $("only-doubted").checked), total = table.names.length;
  setText($("group-count"), found.length === total ? fixed(total, 0) : `${fixed(found.length, 0)} of ${fixed(total, 0)}`);
  say($("no-groups"), !found.length && "No group has that in its name.");
  for (const button of $("sorts").children) {
    const direction = button.dataset.key === order.key && (order.descending ? "descending" : "ascending");
    if (direction) button.dataset.order = direction;
    else delete button.dataset.order;
    button.ariaLabel = direction ? `${button.textContent}, ${direction}` : null;
  }
  rescale();
  list.show(found, { fromTop });
}

const percent = (value) => (100 * (value - extent.low)) / (extent.high - extent.low || 1);

// All rows share one scale and one number of decimals, so that they can be compared at a glance.
function rescale() {
  extent = table.extent();
  const box = $("group-list"), whole = study.statistic === "mean" ? asChosen(table.fleet, table.plain)?.value[table.output] : null;
  const digits = Math.max(...[extent.low, extent.high].map((value) => fixed(value, decimalsFor(extent.reach)).length));
  box.style.setProperty("--fleet-at", whole == null ? "" : `${percent(whole)}%`);
  box.style.setProperty("--digits", `${0.68 * digits}em`);
}

function fillRow(row, place) {
  const name = table.names[place], size = table.participants(place), found = table.band(place);
  const part = (className) => row.querySelector(`.${className}`), decimals = decimalsFor(extent.reach);
  row.ariaSelected = name === chosen;
  row.classList.toggle("doubted", Boolean(table.doubt(place)));
  row.title = table.doubt(place) ? `Not trusted: ${table.doubt(place)}` : "";
  setText(part("group-name"), name);
  setText(part("group-size"), size === null ? "–" : fixed(size, 0));
  setText(part("group-value"), found ? fixed(found.value, decimals) : "–");
  setText(part("group-band"), found ? bandText(found, Math.max(decimals, decimalsFor(found.reach) - 1)) : "");
  part("group-band").classList.toggle("cut", Boolean(found?.cut));
  part("interval").hidden = !found;
  if (found) Object.assign(part("interval").style, { left: `${percent(found.low)}%`, right: `${100 - percent(found.high)}%` });
}

function choose(place) {
  selectGroup(table.names[place]);
  if ($("subject").getBoundingClientRect().top < 0) $("estimates").scrollIntoView();
}

new ResizeObserver(fitNames).observe($("search")); // as wide as the list, and its height is its own
$("search").oninput = $("only-doubted").onchange = () => arrange();
$("search").onkeydown = (event) => {
  if (event.key === "Enter" && !event.isComposing) list.openActive();
  if (event.key !== "ArrowDown" || event.isComposing) return;
  event.preventDefault();
  $("group-list").focus();
};
$("group-output").onchange = (event) => {
  table.output = event.target.selectedIndex;
  arrange();
};
for (const button of $("sorts").children) {
  button.onclick = () => {
    const { key } = button.dataset;
    order = { key, descending: key === order.key ? !order.descending : key !== "name" };
    arrange();
  };
}
offerDownload($("download-groups"), () => ["groups.csv", { last: 1, plain: table.plain || null }]);
