// Parts of the page that open on a click. What a closed one holds is not built, so a large swarm costs little.

import { html } from "./view.js";

const opened = new Set();

/** `key` tells it from every other fold, across refreshes. `content` is called only while it is open. */
export function fold(key, summary, content) {
  const attributes = opened.has(key) ? { "data-key": key, open: "" } : { "data-key": key };
  return html("details", attributes, html("summary", {}, summary), opened.has(key) && content());
}

/** `show` of the first `most` items, and a fold with the rest. */
export function firstFew(key, items, most, show) {
  const rest = items.slice(most);
  return [show(items.slice(0, most)), rest.length > 0 && fold(key, `${rest.length} more`, () => show(rest))];
}

/** Calls `redraw` whenever a fold is opened or closed. */
export function watchFolds(redraw) {
  document.addEventListener("click", (event) => {
    const key = event.target.closest("summary")?.parentNode.dataset.key;
    if (key === undefined) return;
    event.preventDefault();
    if (!opened.delete(key)) opened.add(key);
    redraw();
  });
}
