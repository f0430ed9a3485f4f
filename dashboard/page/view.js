// Elements and figures. Every string becomes a text node or an attribute, so no name is ever read as markup.

/** An HTML element. Children that are null or false are left out, and arrays are flattened. */
export function html(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/** An SVG element, as `html` makes them. */
export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function fill(element, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.append(...children.flat(Infinity).filter((child) => child !== null && child !== false));
  return element;
}

/** Gives `shown` the children of `wanted`, keeping what is unchanged, so that selection and scrolling survive. */
export function update(shown, wanted) {
  const children = [...wanted.childNodes];
  while (shown.childNodes.length > children.length) shown.lastChild.remove();
  children.forEach((child, index) => {
    const old = shown.childNodes[index];
    if (!old) return shown.append(child);
    if (old.nodeName !== child.nodeName) return old.replaceWith(child);
    if (old.nodeType === Node.TEXT_NODE) {
      if (old.data !== child.data) old.data = child.data;
      return;
    }
    // An element under the pointer may have been given a tooltip.
    const kept = (key) => child.hasAttribute(key) || (key === "title" && old.matches(":hover"));
    for (const key of old.getAttributeNames()) if (!kept(key)) old.removeAttribute(key);
    for (const { name, value } of child.attributes) {
      if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    }
    old.onpointermove = child.onpointermove;
    update(old, child);
  });
}

/** A table. `columns` maps each heading to the class of its cells. */
export function table(columns, rows) {
  const classes = Object.values(columns);
  const row = (tag, cells) => html("tr", {}, cells.map((cell, at) => html(tag, { class: classes[at] }, cell)));
  const head = html("thead", {}, row("th", Object.keys(columns)));
  return html("div", { class: "scroll" }, html("table", {}, head, html("tbody", {}, rows.map((cells) => row("td", cells)))));
}

/** Makes control codes and direction marks visible, so that a name cannot hide or reorder its line. */
export function printable(text) {
  const hidden = /[\p{Cc}\u061c\u200b\u200e\u200f\u2028-\u202e\u2060-\u206f\ufeff\ufff9-\ufffb]/gu;
  return text.replace(hidden, (character) => `\\u{${character.codePointAt(0).toString(16)}}`);
}

/** A node's name, cut if it is long, with the whole of it on hover. */
export function name(text) {
  return html("bdi", { class: "name", title: printable(text) }, printable(text));
}

export function badge(state) {
  return html("span", { class: `badge ${state}` }, state);
}

/** Pairs of a state and a number, as in "1 failed, 3 slow". */
export function counts(pairs) {
  return pairs.map(([state, number], at) => [at > 0 && ", ", html("span", { class: `badge ${state}` }, `${number} ${state}`)]);
}

/** Pairs of a term and its value, as a row of large figures. */
export function figures(pairs) {
  return html("dl", {}, pairs.map(([term, value]) => html("div", {}, html("dt", {}, term), html("dd", {}, value))));
}

/** An RFC 3339 time, in the reader's own zone. */
export const date = (text) => new Date(text).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
export const size = (bytes) => scaled(bytes, "B");
export const rate = (bits) => scaled(bits, "bit/s");
export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

export function time(seconds) {
  const whole = Math.round(seconds);
  const pad = (number) => String(number).padStart(2, "0");
  if (seconds < 99.95) return `${seconds.toFixed(seconds < 0.995 ? 2 : 1)} s`;
  if (whole < 3600) return `${Math.floor(whole / 60)} min ${pad(whole % 60)} s`;
  return `${Math.floor(whole / 3600)} h ${pad(Math.floor(whole / 60) % 60)} min`;
}

/** The largest of k, M, G and so on that leaves `amount` at 1 or more, and what it stands for. */
export function prefix(amount) {
  const prefixes = ["", "k", "M", "G", "T", "P", "E"];
  const power = prefixes.findIndex((_, power) => amount < 999.5 * 1000 ** power);
  return [prefixes.at(power), 1000 ** power];
}

/** About three digits. */
export function digits(value) {
  return value.toFixed(value < 9.995 ? 2 : value < 99.95 ? 1 : 0);
}

function scaled(amount, unit) {
  const [letter, factor] = prefix(amount);
  return `${letter ? digits(amount / factor) : Math.round(amount)} ${letter}${unit}`;
}
