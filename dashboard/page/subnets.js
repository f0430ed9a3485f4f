// Groups a large swarm's peers by subnet, which is the best guide that there is to what shares a switch.

/** More groups than this are no longer an overview, so the prefixes are shortened. */
const MAX_GROUPS = 24;
/** Prefix lengths to try, for IPv4 and IPv6. */
const PREFIXES = [[24, 64], [16, 48], [8, 32]];

/** A map from each subnet to the `items` in it. `address` gives an item's IP address and port, or null. */
export function bySubnet(items, address) {
  let groups;
  for (const lengths of PREFIXES) {
    groups = new Map();
    for (const item of items) {
      const key = subnet(address(item), lengths);
      if (!groups.has(key)) groups.set(key, []);
      groups.get(key).push(item);
    }
    if (groups.size <= MAX_GROUPS) break;
  }
  return new Map([...groups].sort(([a], [b]) => a.localeCompare(b, "en", { numeric: true })));
}

function subnet(address, [v4Length, v6Length]) {
  const v4 = /^(?:\[::ffff:)?(\d+\.\d+\.\d+\.\d+)/.exec(address ?? "");
  if (v4) {
    const bytes = v4[1].split(".").map((byte, at) => (8 * at < v4Length ? byte : 0));
    return `${bytes.join(".")}/${v4Length}`;
  }
  const v6 = /^\[([0-9a-f:]+)/.exec(address ?? "");
  if (!v6) return "no address";
  const [head, tail = []] = v6[1].split("::").map((half) => half.split(":").filter(Boolean));
  const words = [...head, ...Array(Math.max(0, 8 - head.length - tail.length)).fill("0"), ...tail];
  return `${words.slice(0, v6Length / 16).join(":").replace(/(^|:)0(:0)*$/, "")}::/${v6Length}`;
}
