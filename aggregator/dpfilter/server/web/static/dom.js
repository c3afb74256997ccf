// Making elements. Text from the study only ever goes into textContent or an attribute, never into markup.

export const $ = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export const fromTemplate = (id) => $(id).content.firstElementChild.cloneNode(true);

// Rewriting the same text would drop the user's selection, and make a screen reader say it again.
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

// Shows the element if there is something to say.
export function say(target, text) {
  target.hidden = !text;
  setText(target, text || "");
}

export const style = (target, property) => getComputedStyle(target).getPropertyValue(property).trim();
