// The present allocation as two grids, planned and measured: a row for each sender, a column for each receiver.
// Arrows between nodes would be a tangle past a handful of peers, where a grid stays readable.

import { digits, html, prefix, printable, rate, svg } from "./view.js";

/** Lengths are in the picture's own units, of which it is this wide. */
const WIDTH = 640;
const LABEL = 124;
const LABEL_LETTERS = 16;
const MAX_CELL = { width: 112, height: 26 };
/** A cell narrower than this has only its shade. */
const MIN_WIDTH_FOR_FIGURE = 34;
/** Column labels are turned upright when cells are narrower than this. */
const MIN_WIDTH_FOR_LABEL = 64;
/** The style sheet has a class for each. */
const SHADES = 6;
/** The most edges that the status holds. */
const MAX_EDGES = 4200;

/** With `groups`, which maps each subnet to its peers, rows and columns are subnets. */
export function allocation(transfer, nodes, groups) {
  const partly = transfer.edges.length >= MAX_EDGES ? ` Only the ${MAX_EDGES} fastest edges are counted.` : "";
  if (groups) transfer = betweenGroups(transfer, groups);
  const names = new Map([...nodes, ...transfer.peers].map((node) => [node.id, printable(node.name)]));
  const order = [transfer.source, ...transfer.peers.map((peer) => peer.id)];
  const axis = (end) => {
    const used = new Set(transfer.edges.map((edge) => edge[end]));
    const ids = [...new Set([...order, ...used])].filter((id) => used.has(id));
    return new Map(ids.map((id, index) => [id, index]));
  };
  const layout = {
    edges: transfer.edges,
    senders: axis("from"),
    receivers: axis("to"),
    label: (id) => (id === transfer.source ? "source" : (names.get(id) ?? id)),
    top: transfer.edges.reduce((top, edge) => Math.max(top, edge.planned, edge.measured ?? 0), 1),
  };
  const unit = `${prefix(layout.top)[0]}bit/s`;
  return html(
    "div",
    { class: "allocation" },
    html("h3", {}, "Allocation ", html("small", {}, `Each row sends to each column, in ${unit}. Point at a cell for its rates.${partly}`)),
    html("div", { class: "pair" }, grid(layout, "planned", "Planned"), grid(layout, "measured", "Measured")),
    legend(layout.top),
  );
}

/** `transfer` with a peer for each group, and the sums of the edges between them. */
function betweenGroups(transfer, groups) {
  const groupOf = new Map([...groups].flatMap(([subnet, judged]) => judged.map(({ peer }) => [peer.id, subnet])));
  const sums = new Map();
  for (const edge of transfer.edges) {
    const [from, to] = [edge.from, edge.to].map((id) => groupOf.get(id) ?? id);
    const sum = sums.get(`${from} ${to}`) ?? { from, to, planned: 0, measured: null };
    sum.planned += edge.planned;
    if (edge.measured !== null) sum.measured += edge.measured;
    sums.set(`${from} ${to}`, sum);
  }
  return { ...transfer, peers: [...groups.keys()].map((subnet) => ({ id: subnet, name: subnet })), edges: [...sums.values()] };
}

/** Shades follow the square root, so that thin relay edges show beside the source's thick ones. */
function shade(bits, top) {
  return Math.max(1, Math.ceil(SHADES * Math.sqrt(bits / top)));
}

function grid(layout, field, title) {
  const { edges, senders, receivers, label, top } = layout;
  const width = Math.min(MAX_CELL.width, (WIDTH - LABEL) / receivers.size);
  const height = Math.min(MAX_CELL.height, width);
  const upright = width < MIN_WIDTH_FOR_LABEL;
  const font = Math.min(12, height + 0.5);
  const longest = Math.max(...[...receivers.keys()].map((id) => cut(label(id), LABEL_LETTERS).length));
  const head = upright ? 0.65 * font * longest + 6 : 20;
  const gap = height / 14;
  const x = (id) => LABEL + width * receivers.get(id);
  const y = (id) => head + height * senders.get(id);

  // One path for each shade keeps thousands of edges cheap to draw.
  const paths = Array(SHADES + 1).fill("");
  const figures = [];
  for (const edge of edges) {
    const level = edge[field] === null ? 0 : shade(edge[field], top);
    paths[level] += `M${x(edge.to)} ${y(edge.from)}h${width - gap}v${height - gap}h${gap - width}z`;
    if (width < MIN_WIDTH_FOR_FIGURE) continue;
    const place = { x: x(edge.to) + width / 2, y: y(edge.from) + height / 2, class: `figure on-${level}` };
    figures.push(svg("text", place, level === 0 ? "–" : digits(edge[field] / prefix(top)[1])));
  }

  const rowLabel = (id) =>
    svg("text", { x: LABEL - 6, y: y(id) + height / 2, "text-anchor": "end" }, cut(label(id), LABEL_LETTERS));
  const columnLabel = (id) => {
    const transform = `translate(${x(id) + width / 2} ${head - (upright ? 4 : 10)}) rotate(${upright ? -90 : 0})`;
    const text = cut(label(id), upright ? LABEL_LETTERS : Math.floor(width / 7));
    return svg("text", { transform, "text-anchor": upright ? "start" : "middle" }, text);
  };
  const picture = svg(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${head + height * senders.size}`, "font-size": font, role: "img", "aria-label": `${title} rates` },
    paths.map((d, level) => svg("path", { d, class: `shade-${level}` })),
    [...senders.keys()].map(rowLabel),
    [...receivers.keys()].map(columnLabel),
    figures,
  );
  picture.onpointermove = ({ currentTarget, clientX, clientY }) => {
    const point = new DOMPoint(clientX, clientY).matrixTransform(currentTarget.getScreenCTM().inverse());
    const [row, column] = [(point.y - head) / height, (point.x - LABEL) / width].map(Math.floor);
    const edge = edges.find((edge) => senders.get(edge.from) === row && receivers.get(edge.to) === column);
    currentTarget.parentNode.title = edge ? describe(edge, label) : "";
  };
  return html("figure", {}, html("figcaption", {}, title), picture);
}

function describe(edge, label) {
  const measured = edge.measured === null ? "not known" : rate(edge.measured);
  return `${label(edge.from)} to ${label(edge.to)}\nplanned: ${rate(edge.planned)}\nmeasured: ${measured}`;
}

/** Keeps both ends, since the names of a fleet tend to differ only in the last few letters. */
function cut(text, most) {
  const letters = [...text];
  return letters.length <= most ? text : `${letters.slice(0, most - 5).join("")}…${letters.slice(-4).join("")}`;
}

function legend(top) {
  const key = (level, text) => html("span", {}, html("i", { class: `shade-${level}` }), text);
  const levels = Array.from({ length: SHADES }, (_, index) => index + 1);
  return html(
    "p",
    { class: "legend" },
    levels.map((level) => key(level, `≤ ${rate(top * (level / SHADES) ** 2)}`)),
    key(0, "not measured"),
  );
}
