// One transfer: where it stands, its peers, its allocation and its epochs.

import { allocation } from "./allocation.js";
import { badge, count, html, name, printable, rate, size, table, time } from "./view.js";

/** More peers than this are listed in two columns. */
const ONE_COLUMN = 16;

export const hasEnded = (transfer) => transfer.state === "done" || transfer.state === "failed";

/** The peers that are meant to get a copy. */
export const receivers = (transfer) => transfer.peers.filter((peer) => peer.weight > 0);

export function transferCard(transfer, nodes) {
  const about = `${size(transfer.bytes)}, policy ${transfer.policy}, transfer ${transfer.id}`;
  return html(
    "section",
    { class: "transfer" },
    html("h2", {}, html("bdi", {}, printable(transfer.name)), " ", badge(transfer.state), " ", html("small", {}, about)),
    html("dl", {}, facts(transfer).map(([term, value]) => html("div", {}, html("dt", {}, term), html("dd", {}, value)))),
    html("div", {}, problems(transfer).map((problem) => html("p", { class: "problem" }, problem))),
    transfer.peers.length > 0 && peers(transfer),
    transfer.edges.length > 0 && allocation(transfer, nodes),
    transfer.history.length > 0 && epochs(transfer),
  );
}

function facts(transfer) {
  if (transfer.state === "waiting") return [["Waiting for", `${count(transfer.waiting_for, "more peer")} to join`]];
  const wanted = receivers(transfer);
  const done = wanted.filter((peer) => peer.state === "done");
  const facts = [["Verified copies", `${done.length} of ${wanted.length}`]];
  if (transfer.state === "running") {
    const left = wanted.filter((peer) => peer.state === "receiving").map((peer) => peer.eta_seconds);
    const known = left.length > 0 && !left.includes(null);
    facts.push(
      ["Running for", time(transfer.seconds)],
      ["Last copy expected", known ? `in ${time(Math.max(...left))}` : "not known"],
      ["Bottleneck", bottleneck(transfer.bottleneck)],
    );
  } else {
    facts.push(hasEnded(transfer) ? ["Took", time(transfer.seconds)] : ["Open for", "peers that join later"]);
    if (transfer.weighted_mean_seconds !== null) facts.push(["Weighted mean time", time(transfer.weighted_mean_seconds)]);
  }
  if (transfer.planned_seconds !== null) facts.push(["Planned mean time", time(transfer.planned_seconds)]);
  return facts;
}

function bottleneck(limit) {
  switch (limit?.kind) {
    case "source_uplink":
      return "the source's uplink";
    case "sum_of_uplinks":
      return "the sum of all uplinks";
    case "downlink":
      return ["the downlink of ", name(limit.peer ?? "a peer")];
    case "no_source":
      return "the source is gone";
    default:
      return "not known";
  }
}

function problems(transfer) {
  const problems = transfer.error === null ? [] : [printable(transfer.error)];
  for (const peer of transfer.peers) {
    if (peer.error !== null) problems.push([name(peer.name), `: ${printable(peer.error)}`]);
    if (peer.corrupt) problems.push([name(peer.name), " sent corrupt symbols, and no longer relays"]);
  }
  return problems;
}

function peers(transfer) {
  const rows = transfer.peers.map((peer) => {
    const share = transfer.bytes > 0 ? peer.held_bytes / transfer.bytes : Number(peer.state === "done");
    const moving = peer.state === "receiving" || peer.state === "helping";
    const eta = peer.eta_seconds === null ? "" : `in ${time(peer.eta_seconds)}`;
    // A plan may serve some peers first. The others are not stuck.
    const queued = peer.state === "receiving" && peer.planned_rate === 0 && peer.rate === 0 && transfer.edges.length > 0;
    return [
      name(peer.name),
      badge(queued ? "queued" : peer.state),
      html("progress", { class: peer.state, value: share, "aria-label": printable(peer.name) }),
      `${Math.floor(100 * share)}%`,
      moving ? rate(peer.rate) : "",
      moving ? rate(peer.planned_rate) : "",
      peer.seconds === null ? eta : `took ${time(peer.seconds)}`,
    ];
  });
  const columns = { Peer: "", State: "", Progress: "bar", "": "number percent", Rate: "number", Planned: "number", Finish: "number" };
  const half = Math.ceil(rows.length / 2);
  const parts = rows.length > ONE_COLUMN ? [rows.slice(0, half), rows.slice(half)] : [rows];
  return html("div", { class: "peers pair" }, parts.map((part) => table(columns, part)));
}

function epochs({ history }) {
  const rows = [...history].reverse().map((epoch) => [epoch.epoch, time(epoch.seconds), printable(epoch.cause)]);
  return html(
    "div",
    { class: "epochs" },
    html("h3", {}, "Epochs ", html("small", {}, "Each change brings a new allocation. The latest is first.")),
    table({ Epoch: "number", "Began at": "number", Cause: "prose" }, rows),
  );
}
