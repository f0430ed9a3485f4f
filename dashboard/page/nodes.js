// The nodes that are connected, and their links.

import { fold } from "./fold.js";
import { bySubnet } from "./subnets.js";
import { badge, count, html, name, printable, rate, table } from "./view.js";

/** More nodes than this are grouped. */
const UNGROUPED = 32;

export function nodesCard(nodes) {
  const group = ([subnet, members]) => {
    const total = (direction) => rate(members.reduce((sum, node) => sum + node[direction].rate, 0));
    const summary = [html("strong", {}, subnet), ` ${count(members.length, "node")}, sending ${total("up")}, receiving ${total("down")}`];
    return fold(`nodes ${subnet}`, summary, () => nodeTable(members));
  };
  const groups = [...bySubnet(nodes, (node) => node.address)];
  return html("section", {}, html("h2", {}, "Nodes"), nodes.length > UNGROUPED && groups.length > 1 ? groups.map(group) : nodeTable(nodes));
}

function nodeTable(nodes) {
  const capacity = (link) => {
    if (link.capacity === null) return "not known";
    return `${rate(link.capacity)} ${link.cap === link.capacity ? "cap" : "measured"}`;
  };
  const role = (node) => (node.source ? "source" : node.weight === 0 ? "helper" : `peer, weight ${node.weight}`);
  const rows = nodes.map((node) => [
    name(node.name),
    [role(node), node.corrupt && [" ", badge("corrupt")]],
    node.address,
    printable(node.version ?? ""),
    rate(node.up.rate),
    capacity(node.up),
    node.source ? "" : rate(node.down.rate),
    node.source ? "" : capacity(node.down),
  ]);
  const columns = { Node: "", Role: "", Address: "", Version: "", Sending: "number", Uplink: "number", Receiving: "number", Downlink: "number" };
  return table(columns, rows);
}
