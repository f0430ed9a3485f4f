// The first page: totals, the peers in trouble, the open transfers, the catalogue and the history.

import { catalogueCard, stalePeers } from "./catalogue.js";
import { firstFew } from "./fold.js";
import { hasEnded, receivers, share, tally, triage, worstFirst } from "./trouble.js";
import { badge, counts, date, figures, html, name, printable, rate, size, table, time } from "./view.js";

/** Rows of a list that are shown without a click. */
const ROWS = 6;

export function overview({ status, listing, history }) {
  const open = status.transfers.filter((transfer) => !hasEnded(transfer));
  const peers = status.nodes.filter((node) => !node.source);
  const troubles = [...troublesIn(status.transfers), ...stalePeers(status, listing)].sort(worstFirst);
  const totals = [
    ["Peers on", html("a", { href: "#nodes" }, peers.length)],
    ["Peers off", status.absent.length],
    ["Open transfers", open.length],
    ["Receiving", rate(peers.reduce((sum, node) => sum + node.down.rate, 0))],
    ["Trouble", troubles.length > 0 ? counts(tally(troubles)) : "none"],
  ];
  return [
    html("section", { class: "totals" }, figures(totals)),
    troubles.length > 0 && troubleCard(troubles),
    open.length > 0 ? transfersCard(open) : firstSteps(peers.length),
    status.items.length > 0 && catalogueCard(status.items, listing),
    history.length > 0 && historyCard(history, status.transfers),
  ];
}

/** The failures in a transfer that has ended stay in view until its name is sent again. */
function troublesIn(transfers) {
  const isLatest = (transfer) => transfers.find((other) => other.name === transfer.name) === transfer;
  return transfers.filter(isLatest).flatMap((transfer) =>
    triage(transfer)
      .filter(({ kind }) => kind !== null)
      .map((entry) => ({ ...entry, about: link(transfer) })),
  );
}

function link(transfer) {
  return html("a", { href: `#transfer/${transfer.id}` }, name(transfer.name));
}

function troubleCard(troubles) {
  const row = ({ peer, kind, about, reason }) => [name(peer.name), badge(kind), peer.address ?? "", about, reason];
  const columns = { Peer: "", Trouble: "", Address: "", In: "", Why: "prose" };
  const rows = firstFew("trouble", troubles, ROWS, (some) => table(columns, some.map(row)));
  return html("section", { class: "trouble" }, html("h2", {}, "Needs attention"), rows);
}

function firstSteps(peers) {
  const [lead, command] =
    peers === 0
      ? ["No peer has joined. On each machine, run ", "ratecast peer --ticket TICKET --out DIR"]
      : ["No transfer is open. Start one with ", "ratecast send PATH --ticket PUBLISH_TICKET"];
  return html("section", {}, lead, html("code", {}, command));
}

function transfersCard(transfers) {
  const rows = transfers.map((transfer) => {
    const wanted = receivers(transfer);
    const progress = wanted.reduce((sum, peer) => sum + share(transfer, peer), 0) / Math.max(1, wanted.length);
    return [
      link(transfer),
      badge(transfer.state),
      size(transfer.bytes),
      html("progress", { class: transfer.state, value: progress, "aria-label": printable(transfer.name) }),
      `${wanted.filter((peer) => peer.state === "done").length} of ${wanted.length}`,
      transfer.state === "running" ? time(transfer.seconds) : "",
      counts(tally(triage(transfer))),
    ];
  });
  const columns = { Name: "", State: "", Size: "number", Progress: "bar", Copies: "number", Running: "number", Trouble: "" };
  return html("section", { class: "transfers" }, html("h2", {}, "Transfers"), table(columns, rows));
}

/** The coordinator keeps the detail of only the last few transfers, and those have a link. */
function historyCard(history, transfers) {
  const row = (past) => {
    const detail = transfers.find((transfer) => transfer.id === past.transfer);
    return [
      detail ? link(detail) : name(past.file),
      badge(past.ok ? "done" : "failed"),
      date(past.started_at),
      size(past.bytes),
      past.copies,
      time(past.seconds),
      printable(past.error ?? (past.catch_up ? `catching up from ${past.source ?? "a peer"}` : "")),
    ];
  };
  const columns = { Name: "", Result: "", Started: "", Size: "number", Copies: "number", Took: "number", "": "prose" };
  const rows = firstFew("history", history, ROWS, (some) => table(columns, some.map(row)));
  return html("section", { class: "history" }, html("h2", {}, "History"), rows);
}
