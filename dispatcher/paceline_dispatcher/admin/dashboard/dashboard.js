// Draws /status once a second. Everything from the server goes in as text, never as markup.
"use strict";

const byId = (id) => document.getElementById(id);
const show = (id, text) => { byId(id).textContent = text; };
const time = (s) => s == null ? "–" : s >= 1 ? `${s.toFixed(2)} s` : `${+(s * 1000).toPrecision(3)} ms`;
const percent = (share) => share == null ? "–" : `${(share * 100).toFixed(0)}%`;
const held = (b) => b.in_flight + b.leftovers + b.peers_in_flight + b.others_in_flight;
const counts = [];  // each backend's request count at the last ten readings

function element(tag, attributes, ...children) {
  const drawn = ["circle", "line", "path", "svg", "text"].includes(tag);
  const node = drawn ? document.createElementNS(byId("chart").namespaceURI, tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function drawChart(history) {
  const chart = byId("chart"), { width, height } = chart.getBoundingClientRect();
  const highest = Math.max(1e-4, ...history.flatMap(([, ...values]) => values.map((value) => value ?? 0)));
  const power = 10 ** Math.floor(Math.log10(highest / 4));
  const step = [1, 2, 5, 10].map((n) => n * power).find((size) => size * 4 >= highest);
  const span = Math.max(30, Math.ceil(-(history[0]?.[0] ?? 0) / 30) * 30);
  const x = (ago) => 60 + (1 + ago / span) * (width - 66), y = (value) => height - 24 - value / (4 * step) * (height - 34);
  const parts = [0, 1, 2, 3, 4].flatMap((i) => [
    element("line", { x1: x(-span), x2: x(0), y1: y(i * step), y2: y(i * step) }),
    element("text", { x: 54, y: y(i * step) + 4, "text-anchor": "end" }, time(i * step)),
  ]);
  parts.push(element("text", { x: x(-span), y: height - 4 }, `${span} s ago`));
  parts.push(element("text", { x: x(0), y: height - 4, "text-anchor": "end" }, "now"));
  for (const [column, name] of [[1, "measured"], [2, "predicted"]]) {
    const d = history.map((row, i) => row[column] == null ? ""
      : `${history[i - 1]?.[column] == null ? "M" : "L"}${x(row[0])} ${y(row[column])}`).join("");
    parts.push(element("path", { class: name, d }));
  }
  chart.replaceChildren(...parts);
}

// A learned figure, with its range below it.
function learned(value, range, atLeast) {
  if (value == null) return element("td", {}, "–");
  const short = (n) => n == null ? "" : `${+n.toPrecision(3)}`;
  const unsure = range && !atLeast && range[0] !== range[1];
  return element("td", {}, `${atLeast ? "≥ " : ""}${short(value)}`, unsure ? element("small", {}, range.map(short).join("–")) : "");
}

// All curves have the same scales, so that they can be compared.
function curve(b, widest, highest) {
  if (!b.curve || !b.concurrency) return element("td", {}, "–");
  const rate = (n) => n ? n / (b.curve.service_s * (1 + b.curve.drag * (n - 1))) : 0;
  const at = (n) => [96 * n / widest, 31 - 30 * Math.min(1, rate(b.at_least ? n : Math.min(n, b.concurrency)) / highest)];
  const known = Array.from({ length: 17 }, (_, i) => at(Math.round(i * b.concurrency / 16)));
  const [cx, cy] = at(Math.min(widest, held(b)));
  const label = `${b.at_least ? "At least " : ""}${+b.capacity_per_s.toPrecision(3)} a second with ${b.concurrency} at once`;
  return element("td", { title: label }, element("svg", { class: "curve", viewBox: "0 0 96 32", role: "img", "aria-label": label },
    element("path", { d: `M${known.join("L")}` }),
    element("path", { d: `M${at(b.concurrency)}L${at(b.at_least ? Math.min(widest, 1.5 * b.concurrency + 1) : widest)}`, class: b.at_least ? "unknown" : "" }),
    element("circle", { cx, cy, r: 2.5 })));
}

function drawBackends(backends) {
  const key = (b) => `${b.url} ${b.address}`;
  counts.push(new Map(backends.map((b) => [key(b), b.requests])));
  if (counts.length > 10) counts.shift();
  const recent = backends.map((b) => b.requests - (counts.length > 1 ? counts[0].get(key(b)) ?? 0 : 0));
  const total = recent.reduce((sum, n) => sum + n, 0), most = Math.max(1, ...recent);
  const widest = Math.ceil(1.5 * Math.max(2, ...backends.map((b) => b.concurrency ?? 0)));
  const highest = Math.max(1e-9, ...backends.map((b) => (b.capacity_per_s ?? 0) * (b.at_least ? 1.5 : 1)));
  byId("backends").replaceChildren(...backends.map((b, i) => element("tr", {},
    element("td", { title: b.url }, b.name ?? b.address),
    element("td", { class: b.healthy && !b.suspect ? "good" : "bad", title: b.problem ?? "" },
      b.draining ? "draining" : b.suspect ? "suspect" : b.healthy ? (b.backup ? "backup" : "healthy") : "ejected"),
    ...[b.class, time(b.service_s)].map((text) => element("td", {}, text)),
    learned(b.concurrency, b.concurrency_range, b.at_least),
    learned(b.capacity_per_s, b.capacity_range_per_s, b.at_least),
    curve(b, widest, highest),
    element("td", {}, held(b)),
    element("td", {}, percent(total ? recent[i] / total : null), element("meter", { value: recent[i], max: most })),
  )));
}

function drawModels(models) {
  byId("models-section").hidden = !models.length;
  byId("models").replaceChildren(...models.map((m) => element("tr", {},
    ...[m.model, m.name ?? m.address, m.loaded ? "yes" : "no", time(m.first_token_s), m.tokens_per_s?.toFixed(1) ?? "–"]
      .map((text) => element("td", {}, text)))));
}

function drawPeers({ sharing, peers }) {
  byId("peers-section").hidden = !sharing;
  show("sharing", sharing?.reason ?? "");
  byId("sharing").className = sharing?.connected ? "" : "bad";
  byId("peers").replaceChildren(...peers.map((p) => element("tr", {},
    ...[p.name, p.arrival_rate.toFixed(1), p.in_flight, p.waiting, time(p.silent_s)].map((text) => element("td", {}, text)))));
}

function draw(status) {
  const settings = Object.entries(status.plan).filter(([, value]) => typeof value === "number");
  show("state", `${status.backends.filter((b) => b.healthy).length} of ${status.backends.length} backends healthy`);
  show("measured", time(status.measured_mean_s));
  show("measured-p99", `p99 ${time(status.measured_p99_s)}`);
  show("predicted", time(status.predicted_mean_s));
  const range = status.predicted_range_s ? `${status.predicted_range_s.map(time).join(" to ")}, ` : "";
  show("predicted-p99", `${range}p99 ${time(status.predicted_p99_s)}`);
  show("rate", status.arrival_rate.toFixed(1));
  show("senders", status.other_senders ? "with other senders" : status.peers.length && status.sharing.connected ? "with its peers" : "from this dispatcher");
  show("load", `${status.load != null && status.capacity_at_least ? "≤ " : ""}${percent(status.load)}`);
  show("waiting", `${status.overloaded ? "overloaded, " : ""}${status.waiting} waiting here`);
  show("plan", [`Plan: ${status.policy}`, ...settings.map(([name, value]) => `${name} ${+value.toFixed(2)}`)].join(" · "));
  show("reason", status.reason);
  byId("caveats").replaceChildren(...Object.values(status.caveats).map((text) => element("p", {}, text)));
  drawChart(status.history);
  drawBackends(status.backends);
  byId("if-alone").hidden = !status.capacity_if_alone;
  drawPeers(status);
  drawModels(status.models);
  byId("request-classes").replaceChildren(...status.request_classes.slice(0, 20).map((c) => element("tr", {},
    ...[c.name, percent(c.share), c.takes_slot ? `${+c.cost.toPrecision(2)}` : "free", time(c.measured_mean_s)]
      .map((text) => element("td", {}, text)))));
}

// The chosen pool's part of the status.
function chosen(status) {
  const pools = status.pools ?? [], select = byId("pool"), names = pools.map((pool) => pool.name);
  byId("pools").hidden = !pools.length;
  if (`${names}` !== `${[...select.options].map((option) => option.value)}`) {
    select.replaceChildren(...names.map((name) => element("option", {}, name)));
  }
  return pools[select.selectedIndex] ?? status;
}

byId("pool").onchange = () => { counts.length = 0; };

async function refresh() {
  const status = await fetch("status").then((reply) => reply.json()).catch(() => null);
  byId("state").className = status ? "soft" : "bad";
  setTimeout(refresh, 1000);
  if (status) draw(chosen(status));
  else show("state", "The dispatcher does not answer. These figures are the last it gave.");
}

refresh();
