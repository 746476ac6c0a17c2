// Puts things on the page. Everything from the server goes in as text, never as markup.

export const byId = (id) => document.getElementById(id);
const DRAWN = ["line", "path", "text"];

export function element(tag, attributes, ...children) {
  const node = DRAWN.includes(tag) ? document.createElementNS(byId("chart").namespaceURI, tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// Replaces only the part that differs, so that a selection in the rest survives.
function rewrite(node, text) {
  const old = node.data, shorter = Math.min(old.length, text.length);
  let start = 0, end = 0;
  while (start < shorter && old[start] === text[start]) start++;
  while (end < shorter - start && old.at(-1 - end) === text.at(-1 - end)) end++;
  node.replaceData(start, old.length - start - end, text.slice(start, text.length - end));
}

function become(node, wanted) {
  if (node.isEqualNode(wanted)) return;
  if (node.nodeName !== wanted.nodeName) return node.replaceWith(wanted);
  if (node.nodeType === Node.TEXT_NODE) return rewrite(node, wanted.data);
  for (const name of node.getAttributeNames()) if (!wanted.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of wanted.attributes) node.setAttribute(name, value);
  fill(node, [...wanted.childNodes]);
}

const keyOf = (node) => node.dataset?.key;

// Changes as little as it can. A child with a data-key keeps its node when others come or go before it.
function fill(parent, children) {
  const keys = new Set(children.map(keyOf));
  for (const old of [...parent.childNodes]) if (keyOf(old) && !keys.has(keyOf(old))) old.remove();
  const keyed = new Map([...parent.childNodes].map((old) => [keyOf(old), old]));
  children.forEach((child, i) => {
    const here = parent.childNodes[i] ?? null, same = keyOf(child) ? keyed.get(keyOf(child)) : here;
    if (keyOf(child)) keyed.delete(keyOf(child));
    if (!same) return parent.insertBefore(child, here);
    if (same !== here) parent.insertBefore(same, here);
    become(same, child);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

export function show(id, ...children) {
  fill(byId(id), children.map((child) => child instanceof Node ? child : new Text(child)));
}

// `columns` maps each heading to what makes a row's cell. On a phone, each row becomes a card with those headings.
export function table(id, rows, key, columns) {
  const cells = (row) => Object.entries(columns).map(([label, cell]) => element("td", { "data-label": label }, ...[cell(row)].flat()));
  show(id,
    element("thead", {}, element("tr", {}, ...(rows.length ? Object.keys(columns) : []).map((label) => element("th", {}, label)))),
    element("tbody", {}, ...rows.map((row) => element("tr", { "data-key": key(row) }, ...cells(row)))));
}

// `lines` maps a class to values, one for each of the times `agoS`.
export function chart(id, agoS, lines, label, least) {
  const { width, height } = byId(id).getBoundingClientRect();
  const highest = Math.max(least, ...Object.values(lines).flat().map((value) => value ?? 0));
  const power = 10 ** Math.floor(Math.log10(highest / 2));
  const step = [1, 2, 5, 10].map((n) => n * power).find((size) => size * 2 >= highest);
  const minutes = Math.max(1, Math.ceil((agoS[0] ?? 0) / 60));
  const x = (ago) => 52 + (1 - ago / minutes / 60) * (width - 56);
  const y = (value) => height - 22 - value / (2 * step) * (height - 30);
  const axes = [0, step, 2 * step].flatMap((value) => [
    element("line", { x1: x(minutes * 60), x2: x(0), y1: y(value), y2: y(value) }),
    element("text", { x: 46, y: y(value) + 4, "text-anchor": "end" }, label(value)),
  ]);
  const paths = Object.entries(lines).map(([name, values]) => {
    const points = values.map((value, i) => value == null ? "" : `${values[i - 1] == null ? "M" : "L"}${x(agoS[i])} ${y(value)}h0`);
    return element("path", { class: name, d: points.join("") });
  });
  show(id, ...axes, ...paths,
    element("text", { x: x(minutes * 60), y: height - 4 }, `${minutes} min ago`),
    element("text", { x: x(0), y: height - 4, "text-anchor": "end" }, "now"));
}
