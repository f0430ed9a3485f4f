// What has been sent, and which peers hold its latest version.

import { firstFew, fold } from "./fold.js";
import { badge, count, counts, date, html, name, size, table } from "./view.js";

/** Up to this many peers, and names, are listed without a click. */
const FEW_PEERS = 12;
const FEW_NAMES = 8;
/** The most peers that a fold lists. `ratecast ls` has them all. */
const MAX_PEERS = 500;
/** The most names in one cell. */
const MAX_NAMES = 4;

/** Each listing's peers, each with the names that it holds in each state. */
const inverted = new WeakMap();

function byPeer(listing) {
  if (inverted.has(listing)) return inverted.get(listing);
  const peers = new Map();
  for (const item of listing) {
    for (const peer of item.peers) {
      if (!peers.has(peer.id)) peers.set(peer.id, { peer, current: [], stale: [], missing: [] });
      peers.get(peer.id)[peer.state]?.push(item.name);
    }
  }
  const worst = (a, b) => b.stale.length - a.stale.length || b.missing.length - a.missing.length;
  return inverted.set(listing, [...peers.values()].sort(worst)).get(listing);
}

/** The peers that hold an old version of something and are not being sent the new one, as entries of trouble. */
export function stalePeers(status, listing) {
  const running = new Set(status.transfers.filter(({ state }) => state === "running").map((transfer) => transfer.name));
  const reason = "an older version";
  if (listing === null) {
    const entry = (item) => ({ peer: { name: count(item.stale, "peer") }, peers: item.stale, kind: "stale", about: name(item.name), reason });
    return status.items.filter((item) => item.stale > 0 && !running.has(item.name)).map(entry);
  }
  return byPeer(listing).flatMap(({ peer, stale }) => {
    const left = stale.filter((file) => !(peer.online && running.has(file)));
    return left.length === 0 ? [] : { peer, kind: "stale", about: names(left), reason: `it holds ${reason}${peer.online ? "" : ", and is off"}` };
  });
}

function names(list) {
  const rest = list.length - MAX_NAMES;
  return [list.slice(0, MAX_NAMES).map((text, at) => [at > 0 && ", ", name(text)]), rest > 0 && ` and ${rest} more`];
}

/** `items` are the status's counts. `listing` has the peers behind them, or is null. */
export function catalogueCard(items, listing) {
  const details = new Map((listing ?? []).map((item) => [item.name, item]));
  const row = (item) => {
    const detail = details.get(item.name);
    return [
      name(item.name),
      detail ? html("code", {}, detail.content.slice(0, 8)) : "",
      item.kept ? "kept" : "",
      detail ? date(detail.sent_at) : "",
      detail ? size(detail.bytes) : "",
      `${item.current} of ${item.current + item.stale + item.missing}`,
      counts(["stale", "missing"].map((state) => [state, item[state]]).filter(([, number]) => number > 0)),
    ];
  };
  const columns = { Name: "", Version: "", "": "", Sent: "", Size: "number", Current: "number", Behind: "prose" };
  const behindFirst = [...items].sort((a, b) => b.stale - a.stale || b.missing - a.missing);
  return html(
    "section",
    { class: "catalogue" },
    html("h2", {}, "Catalogue"),
    firstFew("names", behindFirst, FEW_NAMES, (some) => table(columns, some.map(row))),
    listing === null ? html("p", {}, html("code", {}, "ratecast ls NAME"), " lists the peers.") : peersPart(byPeer(listing)),
  );
}

function peersPart(peers) {
  if (peers.length <= FEW_PEERS) return [html("h3", {}, "By peer"), peerTable(peers)];
  return fold("catalogue", `By peer: ${count(peers.length, "peer")}, those that are behind first`, () => peerTable(peers));
}

function peerTable(peers) {
  const rows = peers.slice(0, MAX_PEERS).map(({ peer, current, stale, missing }) => [
    name(peer.name),
    badge(peer.online ? "on" : "off"),
    html("span", { class: "badge stale" }, names(stale)),
    names(missing),
    names(current),
  ]);
  return [
    table({ Peer: "", "": "", Stale: "", Missing: "", Current: "prose" }, rows),
    peers.length > MAX_PEERS && html("p", {}, html("code", {}, "ratecast ls NAME"), ` lists the other ${peers.length - MAX_PEERS}.`),
  ];
}
