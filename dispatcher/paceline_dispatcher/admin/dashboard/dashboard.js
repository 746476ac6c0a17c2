// Reads /status once a second, and draws it.

import { drawBackends, drawCanaries, drawClasses, drawClients, drawEvents, drawIncidents, drawLevels, drawModels, drawPeers, drawPlan, drawPools, opened } from "./details.js";
import { byId, element, show } from "./drawing.js";
import { banner, drawErrors, drawProblems, drawTiles, drawTrend, ofAll } from "./glance.js";
import { since } from "./words.js";

const PATIENCE_MS = 3000;  // a frozen process takes connections, and never answers
let latest = null, heardAt = Date.now(), silent = false;

// The address names the pool. If it does not, the one that is worst off is chosen, and then stays.
function chosen(pools) {
  const gravity = (pool) => Math.max(0, ...pool.problems.map((problem) => 1 + problem.emergency));
  const wanted = new URLSearchParams(location.hash.slice(1)).get("pool");
  const pool = pools.find(({ name }) => name === wanted) ?? pools.reduce((a, b) => gravity(b) > gravity(a) ? b : a);
  if (pools.length > 1 && pool.name !== wanted) history.replaceState(null, "", `#pool=${pool.name}`);
  byId("pools").hidden = pools.length < 2;
  show("pool", ...pools.map(({ name }) => element("option", {}, name ?? "")));
  byId("pool").selectedIndex = pools.indexOf(pool);
  for (const label of document.querySelectorAll(".of-pool")) label.textContent = pools.length > 1 ? ` of the pool ${pool.name}` : "";
  return pool;
}

function draw() {
  document.body.classList.toggle("stale", silent);
  if (latest) {
    const pools = latest.pools ?? [latest], pool = chosen(pools);
    drawProblems(latest, pools);
    drawIncidents(ofAll(latest, "incidents"), latest.now);
    drawEvents(ofAll(latest, "events"));
    drawPools(pools, pool, latest.unmatched);
    for (const part of [drawTiles, drawErrors, drawTrend, drawBackends, drawCanaries, drawPeers, drawLevels, drawClients, drawModels, drawClasses, drawPlan]) part(pool);
    show("version", `Paceline ${latest.version}`);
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

byId("pool").onchange = () => { location.hash = `pool=${byId("pool").value}`; draw(); };
byId("pool-list").onclick = ({ target }) => { if (!target.closest("a")) target.closest("tr")?.querySelector("a")?.click(); };
addEventListener("hashchange", draw);
for (const button of document.querySelectorAll("button")) {
  button.onclick = () => { if (!opened.delete(button.id)) opened.add(button.id); draw(); };
}
refresh();
