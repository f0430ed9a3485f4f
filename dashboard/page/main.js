// Keeps the coordinator's answers fresh, and shows the page that the address names.

import { watchFolds } from "./fold.js";
import { nodesCard } from "./nodes.js";
import { overview } from "./overview.js";
import { transferCard } from "./transfer.js";
import { hasEnded } from "./trouble.js";
import { count, html, update } from "./view.js";

const STATUS_INTERVAL_MS = 1000;
const RECORDS_INTERVAL_MS = 2000;
/** The listing takes 75 bytes for each pair of a name and a peer. Past this many, only the status's counts are shown. */
const MAX_PAIRS = 100_000;
const TIMEOUT_MS = 8000;

const known = { status: null, listing: null, history: [] };
/** The part of the status that the listing and the history change with, as it was when they were fetched. */
let recordsAsOf = null;
let heard = null;

async function refreshStatus() {
  const status = document.hidden && heard ? undefined : await get("api/status");
  setTimeout(refreshStatus, STATUS_INTERVAL_MS);
  if (status === undefined) return;

  const lost = document.getElementById("lost");
  lost.hidden = status !== null;
  document.body.classList.toggle("outdated", status === null);
  if (status === null) {
    const age = heard ? ` This is how things stood at ${heard.toLocaleTimeString()}.` : "";
    lost.textContent = `The coordinator does not answer.${age} Trying again.`;
    return;
  }
  const isFirst = heard === null;
  [known.status, heard] = [status, new Date()];
  draw();
  if (isFirst) refreshRecords();
}

async function refreshRecords() {
  const { items, absent, transfers } = known.status;
  const asOf = JSON.stringify([items, absent.map((peer) => peer.id), transfers.map(({ id, state }) => [id, state])]);
  if (asOf !== recordsAsOf) {
    const fits = items.reduce((pairs, item) => pairs + item.current + item.stale + item.missing, 0) <= MAX_PAIRS;
    const [listing, history] = await Promise.all([fits ? get("api/ls") : { items: null }, get("api/history")]);
    if (listing && history) [known.listing, known.history, recordsAsOf] = [listing.items, history.transfers.reverse(), asOf];
    draw();
  }
  setTimeout(refreshRecords, RECORDS_INTERVAL_MS);
}

async function get(path) {
  try {
    const response = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

function draw() {
  if (known.status === null) return;
  const { nodes, transfers } = known.status;
  const [peers, open] = [nodes.filter((node) => !node.source), transfers.filter((transfer) => !hasEnded(transfer))];
  document.getElementById("summary").textContent = `${count(peers.length, "peer")} joined, ${count(open.length, "transfer")} open`;
  update(document.querySelector("main"), html("main", {}, page(nodes, transfers)));
}

function page(nodes, transfers) {
  const [view, id] = location.hash.slice(1).split("/");
  if (view === "nodes") return nodesCard(nodes);
  if (view !== "transfer") return overview(known);
  const transfer = transfers.find((transfer) => transfer.id === id);
  if (transfer) return transferCard(transfer, nodes);
  return html("section", {}, "The detail of this transfer is no longer kept. ", html("a", { href: "#" }, "Back to the overview"));
}

watchFolds(draw);
window.addEventListener("hashchange", () => {
  draw();
  window.scrollTo(0, 0);
});
refreshStatus();
