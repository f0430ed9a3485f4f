// Which peers need a look, and in what order. `ratecast status` judges them in the same way.

import { printable, rate } from "./view.js";

/** The kinds of trouble, the worst first. */
export const KINDS = ["failed", "vanished", "corrupt", "stale", "slow"];
/** Rates swing while links open and capacities are learned, so nobody is slow this early in a transfer. */
const SETTLING_SECONDS = 5;

export const hasEnded = (transfer) => transfer.state === "done" || transfer.state === "failed";

/** The peers that are meant to get a copy. */
export const receivers = (transfer) => transfer.peers.filter((peer) => peer.weight > 0);

/** How far `peer` has come, from 0 to 1. */
export function share(transfer, peer) {
  if (peer.state === "done") return 1;
  return transfer.bytes > 0 ? peer.held_bytes / transfer.bytes : 0;
}

/** Each peer of `transfer` with its `kind` of trouble and the `reason`, or null for both. Trouble comes first. */
export function triage(transfer) {
  const isMoving = (peer) => peer.state === "receiving" && peer.planned_rate > 0;
  const rates = transfer.peers.filter(isMoving).map((peer) => peer.rate).sort((a, b) => a - b);
  const median = rates[Math.floor(rates.length / 2)];
  const judge = (peer) => {
    if (peer.state === "failed") return ["failed", printable(peer.error ?? "")];
    if (peer.state === "vanished" && peer.weight > 0) return ["vanished", "it has lost touch, and is still waited for"];
    if (peer.corrupt) return ["corrupt", "it sent corrupt symbols"];
    if (!isMoving(peer) || transfer.seconds < SETTLING_SECONDS) return [null, null];
    if (peer.rate < peer.planned_rate / 2) return ["slow", `${rate(peer.rate)}, planned ${rate(peer.planned_rate)}`];
    if (peer.rate < median / 4) return ["slow", `${rate(peer.rate)}, most get ${rate(median)}`];
    return [null, null];
  };
  const judged = transfer.peers.map((peer) => {
    const [kind, reason] = judge(peer);
    return { peer, kind, reason };
  });
  return judged.sort(worstFirst);
}

export function worstFirst(a, b) {
  const rank = ({ kind }) => (kind === null ? KINDS.length : KINDS.indexOf(kind));
  return rank(a) - rank(b);
}

/** How many of `judged` have each kind of trouble, as pairs, without the kinds that nobody has. An entry may stand for several `peers`. */
export function tally(judged) {
  const counts = KINDS.map((kind) => [kind, judged.reduce((sum, entry) => sum + (entry.kind === kind ? (entry.peers ?? 1) : 0), 0)]);
  return counts.filter(([, number]) => number > 0);
}
