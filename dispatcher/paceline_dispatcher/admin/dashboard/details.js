// What is below the first screen.

import { byId, element, show, table } from "./drawing.js";
import { noPrediction } from "./glance.js";
import { clock, counted, lasted, percent, short, time } from "./words.js";

const FEWEST_ROWS = { "all-incidents": 3, "all-events": 6, "all-backends": 20 };
export const opened = new Set();  // the buttons that have been pressed

function firstOf(rows, button) {
  byId(button).hidden = rows.length <= FEWEST_ROWS[button];
  show(button, opened.has(button) ? "Show fewer" : `Show all ${rows.length}`);
  return opened.has(button) ? rows : rows.slice(0, FEWEST_ROWS[button]);
}

const small = (text) => text ? element("small", {}, text) : "";
const marked = (text, bad) => element("span", { class: bad ? "bad" : "" }, text);

export function drawIncidents(incidents, now) {
  byId("incidents-section").hidden = !incidents.length;
  incidents.sort((a, b) => b.started - a.started);
  table("incidents", firstOf(incidents, "all-incidents"), (i) => `${i.where} ${i.kind} ${Math.round(i.started)}`, {
    "At its worst": (i) => [i.where + i.summary, small(!/\d%|^All /.test(i.summary) && i.peak_text)],
    "Began": (i) => clock(i.started),
    "Ended": (i) => [i.ended ? clock(i.ended) : marked("not yet", true), small(`after ${lasted((i.ended ?? now) - i.started)}`)],
    "Requests hit": (i) => i.paths.join(", ") || "–",
  });
}

export function drawEvents(events) {
  events.sort((a, b) => b.at - a.at);
  show("events", ...firstOf(events, "all-events").map((e) =>
    element("li", { "data-key": `${e.at} ${e.where}${e.text}` }, element("time", { class: "soft" }, clock(e.at)), marked(e.where + e.text, e.bad))));
}

export function drawPools(pools, chosen, unmatched) {
  byId("pools-section").hidden = pools.length < 2 && !unmatched?.requests;
  table("pool-list", byId("pools-section").hidden ? [] : pools, (pool) => pool.name, {
    "Pool": (pool) => element("a", { href: `#pool=${pool.name}`, "aria-current": pool === chosen }, pool.name),
    "Problem": (pool) => marked(pool.problems[0]?.summary ?? "none", pool.problems.length),
    "Served": ({ recent }) => percent(recent.served / recent.requests),
    "Mean response time": ({ recent }) => [time(recent.mean_s), small(`last ${lasted(recent.window_s)}`)],
    "Waiting": (pool) => short(pool.waiting + pool.waiting_at_backends),
  });
  show("unmatched", unmatched?.requests ? `Unmatched: ${counted(unmatched.requests, "request")} reached no pool, ${short(unmatched.recent_requests)} of them lately.` : "");
}

const exactly = (share) => `${short(100 * share)}%`;

function state(b) {
  if (b.draining) return "draining";
  if (!b.healthy || b.suspect) return [marked(b.healthy ? "may be broken" : "out of service", true), small(b.problem)];
  return element("span", { class: "good" }, b.backup ? "backup" : b.traffic != null ? `canary, ${exactly(b.traffic)}` : "in service");
}

function learned(b, value, range) {
  if (value == null || b.guessed) return "–";
  const unsure = range && !b.at_least && range[1] && range[0] !== range[1];
  return [`${b.at_least ? "≥ " : ""}${short(value)}`, small(unsure && range.map(short).join("–"))];
}

export function drawBackends({ backends, capacity_if_alone }) {
  const trouble = (b) => b.draining ? 0 : 4 * !b.healthy + 2 * (b.suspect || b.recent_failures > 0) + (b.waiting > b.concurrency);
  const total = backends.reduce((sum, b) => sum + b.recent_requests, 0);
  const sorted = [...backends].sort((a, b) => trouble(b) - trouble(a));
  table("backends", firstOf(sorted, "all-backends"), (b) => `${b.url} ${b.address} ${b.name}`, {
    "Backend": (b) => [b.name ?? b.address, small(b.name && b.address)],
    "State": state,
    "Share": (b) => percent(b.recent_requests / total),
    "Failed": (b) => marked(short(b.recent_failures), b.recent_failures),
    "Holds": (b) => short(b.in_flight + b.leftovers + b.peers_in_flight + b.others_in_flight),
    "Of those waiting": (b) => marked(short(b.waiting), b.waiting > b.concurrency),
    "Time for one request": (b) => b.guessed ? element("i", { class: "soft" }, "not measured yet") : time(b.service_s),
    "Runs at once": (b) => b.guessed && b.slots ? short(b.slots) : learned(b, b.concurrency, b.concurrency_range),
    "Capacity a second": (b) => learned(b, b.capacity_per_s, b.capacity_range_per_s),
  });
  byId("if-alone").hidden = !capacity_if_alone;
}

export function drawCanaries({ canaries }) {
  const total = canaries.reduce((sum, side) => sum + side.requests, 0);
  byId("canaries-section").hidden = !canaries.length;
  table("canaries", canaries, (side) => `${side.name} ${side.address}`, {
    "Backend": (side) => side.name ?? side.address ?? "All the others",
    "Share": (side) => [percent(side.requests / total), small(side.traffic != null && `set to ${exactly(side.traffic)}`)],
    "Requests": (side) => short(side.requests),
    "Failed": (side) => marked(percent(side.failures / side.requests), side.failures),
    "Mean response time": (side) => time(side.mean_s),
    "Median": (side) => time(side.p50_s),
    "99th percentile": (side) => time(side.p99_s),
  });
}

export function drawClients({ heaviest_clients }) {
  byId("clients-section").hidden = !heaviest_clients.length;
  table("clients", heaviest_clients, (each) => each.client, {
    "Client": (each) => each.client,
    "Share of the backends' time": (each) => percent(each.share),
    "Requests a second": (each) => short(+each.requests_per_s.toPrecision(2)),
  });
}

export function drawPeers({ sharing, peers }) {
  byId("peers-section").hidden = !sharing;
  show("sharing", marked(sharing?.reason ?? "", !sharing?.connected));
  table("peers", peers, (p) => p.name, {
    "Dispatcher": (p) => p.name,
    "Requests a second": (p) => short(+p.arrival_rate.toFixed(1)),
    "At backends": (p) => short(p.in_flight),
    "Waiting": (p) => short(p.waiting),
    "Last heard": (p) => `${time(p.silent_s)} ago`,
  });
}

export function drawLevels({ levels }) {
  byId("levels-section").hidden = ![levels.high, levels.low].some((each) => each.waiting || each.waited || each.refused);
  table("levels", Object.entries(levels), ([name]) => name, {
    "Level": ([name]) => name,
    "Waiting": ([, each]) => short(each.waiting),
    "Oldest": ([, each]) => time(each.waiting ? each.longest_wait_s : null),
    "Mean wait": ([, each]) => time(each.mean_wait_s),
    "Refused": ([, each]) => marked(short(each.refused), each.refused),
  });
}

export function drawModels({ models }) {
  byId("models-section").hidden = !models.length;
  table("models", models, (m) => `${m.model} ${m.url} ${m.address}`, {
    "Model": (m) => m.model,
    "Backend": (m) => m.name ?? m.address,
    "Loaded": (m) => m.loaded ? "yes" : "no",
    "Time to first token": (m) => time(m.first_token_s),
    "Tokens a second": (m) => short(m.tokens_per_s),
  });
}

export function drawClasses(pool) {
  table("request-classes", pool.request_classes.slice(0, 20), (c) => c.name, {
    "Method and path": (c) => c.name,
    "Share": (c) => percent(c.share),
    "Failed": (c) => marked(percent(c.failed_share), c.failed_share),
    "Cost": (c) => c.takes_slot ? `${+c.cost.toPrecision(2)}` : "next to nothing",
    "Mean response time": (c) => time(c.measured_mean_s),
  });
}

export function drawPlan(pool) {
  const settings = Object.entries(pool.plan).filter(([name, value]) => value !== null && name !== "thresholds");
  const range = pool.predicted_range_s ? ` (${pool.predicted_range_s.map(time).join(" to ")})` : "";
  const measured = `Over the last ${lasted(pool.measured_window_s)}, ${time(pool.measured_mean_s)} was measured.`;
  show("reason", pool.reason);
  show("prediction", pool.predicted_mean_s ? `The predicted mean response time is ${time(pool.predicted_mean_s)}${range}. ${measured}` : `There is ${noPrediction(pool)}.`);
  show("caveats", ...Object.values(pool.caveats).map((text) => element("p", {}, text)));
  show("plan", `The rule in force is ${[pool.policy, ...settings.map(([name, value]) => `${name} = ${[value].flat().map((each) => +each.toFixed(2)).join("/")}`)].join(", ")}.`);
}
