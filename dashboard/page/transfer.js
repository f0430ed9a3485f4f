// One transfer: where it stands, its peers, its allocation and its epochs.

import { allocation } from "./allocation.js";
import { firstFew, fold } from "./fold.js";
import { bySubnet } from "./subnets.js";
import { hasEnded, receivers, share, tally, triage } from "./trouble.js";
import { badge, count, counts, figures, html, name, printable, rate, size, table, time } from "./view.js";

/** More peers than this are listed in two columns. */
const ONE_COLUMN = 16;
/** More peers than this are grouped by subnet. */
const UNGROUPED = 32;
/** Problems that are shown without a click. */
const PROBLEMS = 5;

export function transferCard(transfer, nodes) {
  const about = `${size(transfer.bytes)}, policy ${transfer.policy}, transfer ${transfer.id}`;
  const judged = triage(transfer);
  const groups = judged.length > UNGROUPED ? bySubnet(judged, ({ peer }) => peer.address) : null;
  return html(
    "section",
    { class: "transfer" },
    html("h2", {}, html("bdi", {}, printable(transfer.name)), " ", badge(transfer.state), " ", html("small", {}, about)),
    figures(facts(transfer)),
    problems(transfer, judged),
    groups ? subnets(transfer, groups) : judged.length > 0 && peers(transfer, judged),
    transfer.edges.length > 0 && allocation(transfer, nodes, groups),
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

function problems(transfer, judged) {
  const line = ({ peer, kind, reason }) =>
    html("p", { class: `problem ${kind}` }, name(peer.name), peer.address && ` at ${peer.address}`, ` (${kind}): ${reason}`);
  return html(
    "div",
    {},
    transfer.error !== null && html("p", { class: "problem failed" }, printable(transfer.error)),
    firstFew(`problems ${transfer.id}`, judged.filter(({ kind }) => kind !== null), PROBLEMS, (some) => some.map(line)),
  );
}

/** A line for each subnet, with a square for each of its peers. A click lists them. */
function subnets(transfer, groups) {
  const group = ([subnet, judged]) => {
    const members = judged.map(({ peer }) => peer);
    const progress = members.reduce((sum, peer) => sum + share(transfer, peer), 0) / members.length;
    const square = ({ peer, kind }) => html("i", { class: kind ?? peer.state, title: `${printable(peer.name)}: ${kind ?? peer.state}` });
    const summary = html(
      "span",
      { class: "subnet" },
      html("strong", {}, subnet),
      html("span", {}, `${members.filter((peer) => peer.state === "done").length} of ${members.length} done`),
      html("progress", { class: "receiving", value: progress, "aria-label": subnet }),
      html("span", { class: "squares" }, judged.map(square)),
      html("span", {}, counts(tally(judged))),
    );
    return fold(`${transfer.id} ${subnet}`, summary, () => peers(transfer, judged));
  };
  return html("div", {}, html("h3", {}, "Peers by subnet ", html("small", {}, "Click one to list its peers.")), [...groups].map(group));
}

function peers(transfer, judged) {
  const rows = judged.map(({ peer, kind }) => {
    const moving = peer.state === "receiving" || peer.state === "helping";
    const eta = peer.eta_seconds === null ? "" : `in ${time(peer.eta_seconds)}`;
    // A plan may serve some peers first. The others are not stuck.
    const queued = peer.state === "receiving" && peer.planned_rate === 0 && peer.rate === 0 && transfer.edges.length > 0;
    return [
      name(peer.name),
      badge(kind === "slow" ? kind : queued ? "queued" : peer.state),
      html("progress", { class: peer.state, value: share(transfer, peer), "aria-label": printable(peer.name) }),
      `${Math.floor(100 * share(transfer, peer))}%`,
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
