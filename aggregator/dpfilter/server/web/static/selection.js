// What the operator has chosen to see. It lives in the address, so links, reloading and Back all work.
//
// `group` is a name, or null for the whole fleet. The range is the `last` so many steps (Infinity for all),
// which follows the daemon; or the steps `from` and `to`, which stay put; or neither, for the default.
// `plain` chooses the plain estimate in place of the filtered one.

const listeners = [];

export function selection() {
  const found = new URLSearchParams(location.hash.slice(1));
  const whole = (key) => (/^\d{1,15}$/.test(found.get(key)) ? Number(found.get(key)) : null);
  const group = found.get("group"), from = whole("from"), to = whole("to"), plain = found.get("plain") === "1";
  if (from !== null && to > from) return { group, plain, from, to };
  return { group, plain, last: found.get("last") === "all" ? Infinity : whole("last") || null };
}

function go({ group, plain, from, to, last }, replace) {
  const parts = Object.entries({ group, from, to, last: last === Infinity ? "all" : last, plain: plain ? 1 : null });
  const hash = `#${new URLSearchParams(parts.filter(([, value]) => value != null))}`;
  if (hash === (location.hash || "#")) return;
  history[replace ? "replaceState" : "pushState"](null, "", hash);
  changed();
}

const changed = () => listeners.forEach((listener) => listener());
addEventListener("popstate", changed);

export const onSelection = (listener) => listeners.push(listener);
export const selectGroup = (group) => go({ ...selection(), group });
export const selectPlain = (plain) => go({ ...selection(), plain });

// A gesture makes many small changes, and Back should not have to undo each.
export function selectRange(range, replace = false) {
  const { group, plain } = selection();
  go({ group, plain, ...range }, replace);
}
