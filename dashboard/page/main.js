// Fetches the status every second, and lays out the page.

import { hasEnded, receivers, transferCard } from "./transfer.js";
import { badge, count, html, name, printable, rate, size, table, time, update } from "./view.js";

const INTERVAL_MS = 1000;
const TIMEOUT_MS = 8000;

let heard = null;

async function refresh() {
  const status = document.hidden && heard ? undefined : await fetchStatus();
  setTimeout(refresh, INTERVAL_MS);
  if (status === undefined) return;

  const lost = document.getElementById("lost");
  lost.hidden = status !== null;
  document.body.classList.toggle("stale", status === null);
  if (status === null) {
    const age = heard ? ` This is how things stood at ${heard.toLocaleTimeString()}.` : "";
    lost.textContent = `The coordinator does not answer.${age} Trying again.`;
    return;
  }
  heard = new Date();
  show(status);
}

async function fetchStatus() {
  try {
    const response = await fetch("api/status", { signal: AbortSignal.timeout(TIMEOUT_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

function show({ nodes, transfers }) {
  const open = transfers.filter((transfer) => !hasEnded(transfer));
  const ended = transfers.filter(hasEnded);
  const peers = nodes.filter((node) => !node.source).length;
  document.getElementById("summary").textContent = `${count(peers, "peer")} joined, ${count(open.length, "transfer")} open`;

  // With nothing open, the last transfer stays in view, so that its result can be read.
  const cards = open.length > 0 ? open : ended.splice(0, 1);
  const page = html(
    "main",
    {},
    open.length === 0 && firstSteps(peers),
    cards.map((transfer) => transferCard(transfer, nodes)),
    nodes.length > 0 && nodesCard(nodes),
    ended.length > 0 && endedCard(ended),
  );
  update(document.querySelector("main"), page);
}

function firstSteps(peers) {
  const [lead, command] =
    peers === 0
      ? ["No peer has joined. On each machine, run ", "ratecast peer --ticket TICKET --out DIR"]
      : ["No transfer is open. Start one with ", "ratecast send PATH --ticket PUBLISH_TICKET"];
  return html("section", {}, lead, html("code", {}, command));
}

function nodesCard(nodes) {
  const capacity = (link) => {
    if (link.capacity === null) return "not known";
    return `${rate(link.capacity)} ${link.cap === link.capacity ? "cap" : "measured"}`;
  };
  const role = (node) => (node.source ? "source" : node.weight === 0 ? "helper" : `peer, weight ${node.weight}`);
  const rows = nodes.map((node) => [
    name(node.name),
    [role(node), node.corrupt && [" ", badge("corrupt")]],
    node.address,
    rate(node.up.rate),
    capacity(node.up),
    node.source ? "" : rate(node.down.rate),
    node.source ? "" : capacity(node.down),
  ]);
  const columns = { Node: "", Role: "", Address: "", Sending: "number", Uplink: "number", Receiving: "number", Downlink: "number" };
  return html("section", {}, html("h2", {}, "Nodes"), table(columns, rows));
}

function endedCard(transfers) {
  const rows = transfers.map((transfer) => [
    name(transfer.name),
    badge(transfer.state),
    size(transfer.bytes),
    `${receivers(transfer).filter((peer) => peer.state === "done").length} of ${receivers(transfer).length}`,
    time(transfer.seconds),
    printable(transfer.error ?? ""),
  ]);
  const columns = { Transfer: "", Result: "", Size: "number", Copies: "number", Time: "number", "": "prose" };
  return html("section", {}, html("h2", {}, "Earlier transfers"), table(columns, rows));
}

refresh();
