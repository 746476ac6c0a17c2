// The first screen: are users being served, how fast, is anything waiting, what is wrong, and since when.

import { byId, chart, element, show, table } from "./drawing.js";
import { counted, lasted, percent, short, since, time } from "./words.js";

const MOST_PROBLEMS = 3;
const MARKS = { emergency: "🔴 ", warning: "🟡 ", calm: "" };
const sum = (items, figure) => items.reduce((total, item) => total + figure(item), 0);

export function banner(level, headline, below) {
  byId("banner").className = level;
  show("headline", headline);
  show("since", below);
  document.title = `${MARKS[level]}${headline} · Paceline`;
}

function calmHeadline(pools) {
  const ended = (key) => sum(pools, (pool) => pool.recent[key]);
  if (ended("requests") === 0) return sum(pools, atWork) ? "No request has ended lately" : "No requests are coming in";
  return ended("served") ? "Users are being served" : "No request has succeeded lately";
}

// The dispatcher's own problems, incidents or events, and those of every pool. `where` names a pool, if there are several.
export function ofAll(status, key) {
  const pools = status.pools ?? [];
  const all = [...status[key].filter(({ pool }) => pool == null), ...pools.flatMap((pool) => pool[key])];
  return all.map((each) => ({ ...each, where: each.pool != null && pools.length > 1 ? `${each.pool}: ` : "" }));
}

// Of all pools, whichever is chosen below.
export function drawProblems(status, pools) {
  const { now } = status;
  const problems = ofAll(status, "problems").map((p) => ({ ...p, summary: p.where + p.summary })).sort((a, b) => a.rank - b.rank);
  const [worst] = problems, backends = pools.flatMap((pool) => pool.backends);
  const facts = [`${backends.filter((b) => b.healthy && !b.draining).length} of ${counted(backends.length, "backend")} in service`];
  if (status.sharing?.connected) facts.push(counted(1 + Math.max(...pools.map((pool) => pool.peers.length)), "dispatcher"));
  if (worst) banner(worst.emergency ? "emergency" : "warning", worst.summary, [since(worst.since, now), ...facts].join(" · "));
  else banner("calm", calmHeadline(pools), [...facts, `running for ${lasted(now - status.started)}`].join(" · "));
  const heading = (p) => p === worst ? [] : [element("b", {}, p.summary), " ", element("span", { class: "soft" }, since(p.since, now))];
  const items = problems.slice(0, MOST_PROBLEMS).map((p) =>
    element("li", { class: p.emergency ? "emergency" : "warning" }, ...heading(p), element("p", {}, p.detail)));
  const more = problems.length - items.length;
  show("problems", ...items, ...(more ? [element("li", { class: "warning" }, `${counted(more, "more problem")}; see the incidents below.`)] : []));
}

const atWork = (pool) => sum(pool.backends, (b) => b.in_flight);

function tile(id, title, figure, bad, ...lines) {
  return element("div", { class: "tile", id }, title, element("b", { class: bad ? "bad" : "" }, figure),
    ...lines.filter(Boolean).map((line) => element("p", { class: "soft" }, line)));
}

export function noPrediction({ caveats }) {
  if (caveats.overload || caveats.unstable) return "no prediction, since waits grow for as long as the fleet is overloaded";
  return caveats.unknown_concurrency ? "no prediction until the backends' limits are known" : "no prediction yet";
}

export function drawTiles(pool) {
  const { recent } = pool, window = `in the last ${lasted(recent.window_s)}`;
  const has = (...kinds) => pool.problems.some((problem) => kinds.includes(problem.kind));
  const others = [[recent.errors, "failed"], [recent.clients_left, "hung up"], [recent.declined, "got a 4xx"]];
  const atLeast = pool.capacity_at_least;
  show("tiles",
    tile("served", "Served", percent(recent.served / recent.requests), has("errors", "clients_left"),
      `of ${counted(recent.requests, "request")} ${window}`,
      others.filter(([count]) => count).map(([count, what]) => `${short(count)} ${what}`).join(", ") || "none failed"),
    tile("measured", "Response time", time(recent.mean_s), false,
      recent.mean_s == null ? `nothing was timed ${window}` : `mean of those served ${window}`,
      recent.p99_s && `99% within ${time(recent.p99_s)}`,
      pool.predicted_mean_s && !pool.overloaded ? `predicted: ${time(pool.predicted_mean_s)}${pool.prediction_trusted ? "" : ", not yet sure"}` : noPrediction(pool)),
    tile("waiting", "Waiting", short(pool.waiting + pool.waiting_at_backends), has("overload", "backend_queue"),
      `${short(pool.waiting)} in Paceline, ${short(pool.waiting_at_backends)} at backends`,
      pool.waiting ? `the oldest for ${time(pool.longest_wait_s)}` : `backends hold ${short(atWork(pool))} in all`),
    tile("load", "Load", `${pool.load && atLeast && !pool.overloaded ? "≤ " : ""}${percent(pool.load)}`, pool.overloaded,
      `${short(+pool.arrival_rate.toFixed(1))} requests a second arrive${pool.other_senders || pool.peers.length ? ", from all senders" : ""}`,
      pool.capacity_per_s ? `capacity is ${atLeast ? "at least " : ""}${short(pool.capacity_per_s)} a second` : "capacity is not known yet"));
}

export function drawErrors({ recent }) {
  byId("errors-section").hidden = !recent.error_sources.length;
  table("errors", recent.error_sources, (s) => `${s.request_class} ${s.address} ${s.cause}`, {
    "Request": (s) => s.request_class,
    "Backend": (s) => s.name ?? s.address ?? "none",
    "What happened": (s) => s.cause,
    [`In the last ${lasted(recent.window_s)}`]: (s) => short(s.errors),
  });
}

export function drawTrend({ trend }) {
  const some = (values) => values.some(Boolean) ? values : [];
  chart("requests-chart", trend.ago_s, { measured: trend.requests_per_s, predicted: some(trend.clients_left_per_s), bad: some(trend.errors_per_s) }, short, 1);
  chart("waiting-chart", trend.ago_s, { measured: trend.waiting, predicted: some(trend.waiting_at_backends) }, short, 2);
  chart("chart", trend.ago_s, { measured: trend.mean_s, predicted: trend.predicted_mean_s }, time, 1e-3);
}
