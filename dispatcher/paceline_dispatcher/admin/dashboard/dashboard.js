// Reads /status once a second, and draws it.

import { drawBackends, drawClasses, drawEvents, drawModels, drawPeers, drawPlan, drawPools, opened } from "./details.js";
import { byId, element, show } from "./drawing.js";
import { banner, drawErrors, drawProblems, drawTiles, drawTrend } from "./glance.js";
import { since } from "./words.js";

const PATIENCE_MS = 3000;  // a frozen process takes connections, and never answers
let latest = null, heardAt = Date.now(), silent = false, chosenName = null;

// Until the reader picks one, the pool that is worst off.
function chosen(pools) {
  const gravity = (pool) => Math.max(0, ...pool.problems.map((problem) => 1 + problem.emergency));
  const pool = pools.find(({ name }) => name === chosenName) ?? pools.reduce((a, b) => gravity(b) > gravity(a) ? b : a);
  byId("pools").hidden = pools.length < 2;
  show("pool", ...pools.map(({ name }) => element("option", {}, name ?? "")));
  byId("pool").selectedIndex = pools.indexOf(pool);
  return pool;
}

function draw() {
  document.body.classList.toggle("stale", silent);
  if (latest) {
    const pools = latest.pools ?? [latest], pool = chosen(pools);
    drawProblems(pools, latest.now);
    drawEvents(pools);
    drawPools(pools);
    for (const part of [drawTiles, drawErrors, drawTrend, drawBackends, drawPeers, drawModels, drawClasses, drawPlan]) part(pool);
  }
  if (silent) banner("emergency", "Paceline does not answer", `${since(heardAt / 1000, Date.now() / 1000)} · the figures below are old`);
}

async function refresh() {
  const status = await fetch("status", { signal: AbortSignal.timeout(PATIENCE_MS) }).then((reply) => reply.json()).catch(() => null);
  setTimeout(refresh, 1000);
  silent = !status?.problems;
  if (!silent) [latest, heardAt] = [status, Date.now()];
  draw();
}

byId("pool").onchange = () => { chosenName = byId("pool").value; draw(); };
for (const button of document.querySelectorAll("button")) {
  button.onclick = () => { if (!opened.delete(button.id)) opened.add(button.id); draw(); };
}
refresh();
