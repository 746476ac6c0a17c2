-- Paceline inside HAProxy 2.6 and later. The sidecar pushes servers and plan over the runtime socket.
-- Until it has, no server is named and the backend's own `balance` applies. It is one file so that it can be copied.
-- The rules restate paceline_planner.policies; tests/plugins/test_haproxy.py and tests/hold compare the two.

local random, huge, min, max = math.random, math.huge, math.min, math.max
local EXPIRY_S = 3  -- without a push, before the sidecar counts as gone
local AHEAD, KEEP_MS = 64, 3  -- the most decisions made ahead, and how long they keep
local TIMINGS = 5000  -- kept between two pushes
local PACED, PACED_S = 32, 0.04  -- a sample that has so many timings in less than this time is thinned
local LOOKED_AT = 16  -- servers of one tier, for one request
local WAIT_WEIGHT = 2  -- as in hold.py
local CROWDED = 3  -- service times: from this cost on, a server without a known limit is no longer taken to be free
local EMPTIER = 1e-9  -- of the cost, for each request there: the emptier of two equals wins
local NO_LIMIT = 1000000
local fleets, staged = {}, {}

Paceline = {}

-- The rules.

-- A draining server is always passed over, and one in slow start sometimes.
local function shunned(server)
  return server.shun and random() < server.shun
end

-- The best of `d` random servers that are up: the first idle one, else the shortest queue (jsq) or the first (jiq).
local function sample(servers, d, jsq, load, up, context)
  local best, lowest, count = nil, huge, #servers
  for i = 1, count do
    if d == 0 then break end
    local j = random(i, count)
    local server = servers[j]
    servers[j], servers[i] = servers[i], server
    if not shunned(server) then
      local ahead = load(context, server) - server.slots + 1
      -- A server that is down soon has no connections, and HAProxy itself refuses one that still has.
      if ahead > 0 then
        local cost = jsq and ahead / server.slots or 1
        if cost < lowest then best, lowest = server, cost end
        d = d - 1
      elseif up(context, server) then
        return server, true
      end
    end
  end
  return best, false
end

-- Returns the server and the branch of the rule, or nothing if all are down.
function Paceline.choose(plan, fast, slow, load, up, context)
  local d_fast, d_slow = plan.d_fast, plan.d_slow
  if d_fast + d_slow == 0 then
    if random() < plan.p_fast then d_fast = 1 else d_slow = 1 end
  end
  local first, idle = sample(fast, d_fast, plan.jsq, load, up, context)
  if idle then return first, "idle_fast" end
  local take_idle_slow, queue_at_fast = true, false
  if first then take_idle_slow, queue_at_fast = random() < plan.p_slow, random() < plan.p_fast end
  if queue_at_fast and not take_idle_slow then return first, "busy_fast" end
  local second, idle_slow = sample(slow, first and d_slow or max(d_slow, 1), plan.jsq, load, up, context)
  if idle_slow and take_idle_slow then return second, "idle_slow" end
  if second and not (idle_slow or queue_at_fast) then return second, "busy_slow" end
  if not (first or d_fast > 0) then first, idle = sample(fast, 1, plan.jsq, load, up, context) end
  return first, idle and "idle_fast" or "busy_fast"
end

-- What one more request costs, as in curve.py.
local function cost_s(server, count)
  local knee, drag = server.slots, server.drag
  local below = count < knee and count or knee - 1
  local slowing = below > 0 and (1 + drag * below) * (1 + drag * (below - 1)) / max(1 - drag, 1e-3) or 1
  return server.service_s * (slowing + WAIT_WEIGHT * (count - below) * (1 + drag * (knee - 1)) / knee)
end

-- Notes a tier's least loaded server, and how many requests the tier has past its knee. Equals take turns.
local function read(tier, load, up, context)
  local best, lowest, past, size, turn = nil, huge, 0, #tier, tier.turn
  for i = turn, turn + (size < LOOKED_AT and size or LOOKED_AT) - 1 do
    local server = tier[i % size + 1]
    local count = load(context, server)
    if count > server.slots then past = past + count - server.slots end
    if count < lowest and not shunned(server) and up(context, server) then
      best, lowest, tier.turn = server, count, i + 1
      if count == 0 then break end
    end
  end
  tier.read_for, tier.least, tier.past = context, best, past
  tier.cost_s = best and cost_s(best, lowest) * (1 + EMPTIER * lowest)
  tier.has_slot = best and lowest < best.slots
end

-- The free slot of lowest cost. With none it returns nothing, and the request waits in the backend's queue.
-- That queue takes any slot that comes free, so a request that should wait for a quicker server waits at one.
-- It cannot leave that server's queue again, so it joins it only if that costs less than the free slot.
-- Decisions with one `context` share a reading of each tier, until that tier gets a request.
function Paceline.hold(tiers, load, up, context)
  local free, free_s, full, full_s, waiting, gated = nil, huge, nil, huge, 1, true
  for i = 1, #tiers do
    local tier = tiers[i]
    if tier[1].service_s > free_s then break end
    if tier.read_for ~= context then read(tier, load, up, context) end
    local server, cost = tier.least, tier.cost_s
    if server and server.limited and not tier.has_slot then
      waiting = waiting + tier.past
      if cost < full_s then full, full_s = server, cost end
    elseif server and cost < free_s then
      gated = gated and waiting <= server.threshold
      free, free_s = tier, cost
    end
  end
  if not free then return nil, "busy_fast" end
  local server = free.least
  local crowded = not server.limited and free_s >= CROWDED * server.service_s
  if (gated or crowded) and full_s < free_s then return full, full.busy end
  return server, free.has_slot and server.idle or server.busy
end

-- A server that the rule would pass over, but which needs this request to show what it can do.
local function trial(fleet, load, up, context)
  local server = fleet.trials[1]
  server.trials = server.trials - 1
  if server.trials <= 0 then table.remove(fleet.trials, 1) end
  return load(context, server) < server.slots and not shunned(server) and up(context, server) and server
end

local function arrange(fleet, servers)
  local lists, tiers, trials, by_name, probing = {fast = {}, slow = {}}, {}, {}, {}, false
  for i, server in ipairs(servers) do
    if i == 1 or server.tier ~= servers[i - 1].tier then table.insert(tiers, {turn = random(NO_LIMIT)}) end
    server.equals = tiers[#tiers]
    table.insert(server.equals, server)
    table.insert(lists[server.class], server)
    if server.trials > 0 then table.insert(trials, server) end
    by_name[server.name] = server
    probing = probing or server.host ~= nil
  end
  fleet.all, fleet.fast, fleet.slow, fleet.tiers, fleet.trials = servers, lists.fast, lists.slow, tiers, trials
  fleet.by_name, fleet.probing, fleet.decided = by_name, probing, 0
end

-- A request's way through.

-- A plan that was made just before a reload may name servers that are gone. Only a request can ask for that.
local function drop_unknown(fleet, fetches)
  local known = {}
  for _, server in ipairs(fleet.all) do
    if pcall(fetches.srv_conn, fetches, server.name) then known[#known + 1] = server end
  end
  if #known < #fleet.all then arrange(fleet, known) end
  fleet.unchecked = false
end

local function own_count(fetches, server)
  local count = fetches:srv_conn(server.name) or 0
  return server.queues and count + fetches:srv_queue(server.name) or count
end

local function is_up(fetches, server)
  local up = fetches:srv_is_up(server.name)
  return up == true or up == 1  -- older versions pass 0 or 1, and 0 is true in Lua
end

local function now_s()
  local now = core.now()
  return now.sec + now.usec / 1e6
end

local function decide(fleet, load, up, context)
  local plan = fleet.plan
  if plan.sticky then return end  -- a server that is named outranks the session's
  local server, branch = fleet.trials[1] and trial(fleet, load, up, context), "trial"
  if not server and plan.holds then
    server, branch = Paceline.hold(fleet.tiers, load, up, context)
  elseif not server then
    server, branch = Paceline.choose(plan, fleet.fast, fleet.slow, load, up, context)
  end
  if server then server.count, server.equals.read_for = server.count + 1, nil end
  return server, branch
end

local function record(fleet, branch)
  fleet.untimed = fleet.untimed + 1
  if branch then fleet.decisions[branch] = (fleet.decisions[branch] or 0) + 1 end
end

-- A burst does not wait for the sidecar to see its rate. The next plan undoes this.
local function pace(fleet, now)
  fleet.sampled = fleet.sampled + 1
  if fleet.sampled % PACED > 0 then return end
  if now < fleet.paced_at + PACED_S then fleet.plan.time_every = 2 * fleet.plan.time_every end
  fleet.paced_at = now
end

local function route(txn, fleet, load, up)
  local server, branch = decide(fleet, load, up, txn.f)
  local name = server and server.name or "-"
  record(fleet, branch)
  if fleet.untimed >= fleet.plan.time_every or fleet.run > 0 then
    local idle = server and branch ~= "busy_fast" and branch ~= "busy_slow"
    local request = (txn.f:method() .. "," .. (txn.f:path() or "/")):sub(1, 300):gsub("[^!-~]", "_")
    local now = now_s()
    txn:set_var("txn.paceline_timed", string.format("%s %.6f %d %s", idle and name or "-", now, fleet.untimed, request))
    if fleet.untimed > 1 then pace(fleet, now) end
    fleet.untimed, fleet.run = 0, fleet.run - 1
  end
  return name
end

-- A request passes up to three steps, each dearer than the last, and "?" sends it on to the next.
-- A converter cannot read counts but costs a tenth of a fetch. So at thousands of requests a second, one request copies
-- all counts and also decides for the next few, adding each to the copy. Those decisions keep for a few milliseconds.
local function copied_count(_, server) return server.count end
local function copied_up(_, server) return server.up end

core.register_converters("paceline", function(now_ms, backend)
  local fleet = fleets[backend]
  if not fleet then return "-" end
  local at = fleet.taken + 1
  if at > fleet.decided or tonumber(now_ms) > fleet.stale_at_ms then
    fleet.decided, fleet.stale_at_ms = 0, tonumber(now_ms) + KEEP_MS
    return "?"
  end
  fleet.taken = at
  record(fleet, fleet.branches[at])
  return fleet.names[at]
end)

core.register_fetches("paceline_count", function(txn, backend)
  local fleet, fetches = fleets[backend], txn.f
  if fleet.unchecked then drop_unknown(fleet, fetches) end
  if fleet.probing then return "?" end
  local time_every = fleet.plan.time_every
  if fleet.run > 0 or #fleet.all > 2 * time_every then return route(txn, fleet, own_count, is_up) end
  for _, server in ipairs(fleet.all) do
    server.count = own_count(fetches, server)
    server.up = server.count > 0 or is_up(fetches, server)
  end
  local name = route(txn, fleet, copied_count, copied_up)
  fleet.taken, fleet.decided = 0, 0
  for i = 1, min(AHEAD, time_every - 1 - fleet.untimed) do
    local server, branch = decide(fleet, copied_count, copied_up, fetches)
    fleet.names[i], fleet.branches[i], fleet.decided = server and server.name or "-", branch, i
  end
  return name
end)

local function in_flight(server, limit_s)
  local socket = core.tcp()
  socket:settimeout(limit_s)
  local reply = socket:connect(server.host, server.port)
    and socket:send("GET /paceline/load HTTP/1.1\r\nHost: " .. server.host .. ":" .. server.port .. "\r\nConnection: close\r\n\r\n")
    and socket:receive("*a")
  socket:close()
  return reply and tonumber(reply:match('^HTTP/1%.%d 200 .-"in_flight"%s*:%s*(%d+)'))
end

-- Only an action can do I/O. Sampled servers are asked in turn, and asking stops at the first idle one.
core.register_action("paceline_probe", {"http-req"}, function(txn, backend)
  local fleet = fleets[backend]
  local function load(fetches, server)
    local before = own_count(fetches, server)
    if not (server.host and is_up(fetches, server)) then return before end
    local ok, reported = pcall(in_flight, server, fleet.plan.probe_s)
    local others = ok and reported and max(0, reported - before) or server.slots  -- no answer counts as busy
    return others + own_count(fetches, server)
  end
  -- Other requests shuffle the lists while this one waits for an answer, so it takes its own.
  local own = setmetatable({
    fast = table.move(fleet.fast, 1, #fleet.fast, 1, {}), slow = table.move(fleet.slow, 1, #fleet.slow, 1, {}),
  }, {__index = fleet, __newindex = fleet})
  txn:set_var("txn.paceline", route(txn, own, load, is_up))
end, 1)

-- For a backend with no server left, which HAProxy would answer with 503 at once.
core.register_action("paceline_wait", {"http-req"}, function(txn, backend, limit_ms)
  local until_s = now_s() + limit_ms / 1000
  while txn.f:nbsrv(backend) == 0 and now_s() < until_s do core.msleep(50) end
end, 2)

core.register_fetches("paceline_done", function(txn, backend)
  local timings, fetches = fleets[backend].timings, txn.f
  local name = fetches:srv_name()
  if name and #timings < TIMINGS then
    local count, queued_ms = fetches:srv_conn(name), txn:get_var("txn.paceline_queued") or "missing"
    timings[#timings + 1] = string.format(
      "timing %s %d %.6f %d %s %s\n", name, fetches:status(), now_s(), count, queued_ms, txn:get_var("txn.paceline_timed")
    )
  end
  return 1
end)

-- Weights and limits. The user's own values are kept here, where they outlive any sidecar.

local function note(setting, value)
  if value ~= setting.ours then setting.own = value end
  return setting.own
end

-- HAProxy hands queued requests to a server as its maxconn rises, but not when that becomes 0.
local function release(proxy, released)
  local share = math.ceil(proxy:get_stats().qcur / #released)
  for _, server in ipairs(released) do
    local stats, own = server.object:get_stats(), server.maxconn.own
    server.object:set_maxconn(tostring(min(stats.scur + stats.qcur + share + 1, own > 0 and own or NO_LIMIT)))
  end
  for _, server in ipairs(released) do
    if server.maxconn.own == 0 then server.object:set_maxconn(tostring(NO_LIMIT)) end
    server.object:set_maxconn(tostring(server.maxconn.own))
  end
end

-- Follows the server's state, and sets its weight and maxconn. Returns whether a limit of ours is to be released.
local function steer(server, stats)
  local own_weight, own_limit = note(server.weighting, stats.uweight), note(server.maxconn, stats.slim or 0)
  local weight = own_weight > 0 and server.weight > 0 and server.weight or own_weight
  local limit = server.limit > 0 and min(server.limit, own_limit > 0 and own_limit or NO_LIMIT) or own_limit
  local state = stats.status:match("^%u*")
  local out = state == "MAINT" or state == "DRAIN" or state == "NOLB" or own_weight == 0 or stats.bck == 1
  server.shun = out and 1 or stats.throttle and min(0.9, 1 - stats.throttle / 100) or nil
  server.weighting.ours, server.maxconn.ours, server.queues = weight, limit, limit > 0
  if weight ~= stats.uweight then server.object:set_weight(tostring(weight)) end
  if limit == (stats.slim or 0) then return false end
  if server.limit == 0 then return true end
  server.object:set_maxconn(tostring(limit))
end

-- Before HAProxy 2.8, Lua has no object for a server that was added at run time.
local function steer_all(backend, servers)
  local proxy, released = core.backends[backend], {}
  for _, server in ipairs(servers) do
    server.object = proxy.servers[server.name]
    local stats = server.object and server.object:get_stats()
    if stats and steer(server, stats) then table.insert(released, server) end
  end
  if released[1] then release(proxy, released) end
end

-- The sidecar's commands. steering.py says what each field means.

local SERVER = {
  "name", "class", "tier", "slots", "limited", "service_s", "drag", "threshold",
  "limit", "weight", "trials", "host", "port",
}
local PLAN = {"policy", "d_fast", "d_slow", "p_fast", "p_slow", "safe_p_fast", "probe_s", "sticky", "time_every", "run"}
local TEXT = {name = true, class = true, host = true, policy = true}

local function parse(text, fields)
  local record, words = {}, (text .. "/"):gmatch("([^/]*)/")
  for _, field in ipairs(fields) do
    local word = assert(words(), "too few fields; the sidecar and this module must be of one version")
    record[field] = TEXT[field] and word or assert(tonumber(word), "a field is not a number")
  end
  return record
end

local function new_server(backend, text)
  local server = parse(text, SERVER)
  server.limited, server.count, server.queues = server.limited == 1, 0, true
  server.idle, server.busy = "idle_" .. server.class, "busy_" .. server.class
  server.host = server.host ~= "" and server.host or nil
  server.shun = server.tier < 0 and 1 or nil
  local before = fleets[backend] and fleets[backend].by_name[server.name] or {weighting = {}, maxconn = {}}
  server.weighting, server.maxconn = before.weighting, before.maxconn
  return server
end

local function command(name, run)
  core.register_cli({"paceline", name}, "paceline " .. name .. ": used by the Paceline sidecar", function(applet, _, _, ...)
    applet:send(run(...) or "")
  end)
end

-- Answers with each maxconn that is ours, and the user's own.
command("limits", function(backend)
  local lines = {"limits\n"}
  for name, server in pairs(fleets[backend] and fleets[backend].by_name or {}) do
    if server.maxconn.ours then lines[#lines + 1] = string.format("%s %d %d\n", name, server.maxconn.ours, server.maxconn.own) end
  end
  return table.concat(lines)
end)

-- Takes some of the servers, quickest first, for the next plan.
command("servers", function(backend, offset, list)
  if offset == "0" then staged[backend] = {} end
  for text in (list or ""):gmatch("[^,]+") do table.insert(staged[backend] or {}, new_server(backend, text)) end
  return "staged"
end)

-- Answers with what has happened since the last plan.
command("plan", function(backend, text)
  local plan, servers = parse(text, PLAN), staged[backend] or {}
  plan.jsq, plan.holds, plan.sticky = plan.policy == "jsq", plan.policy == "hold", plan.sticky == 1
  steer_all(backend, servers)
  local fleet = fleets[backend] or {
    decisions = {}, timings = {}, untimed = 0, run = 0, sampled = 0, paced_at = 0, names = {}, branches = {}, taken = 0,
  }
  local lines, decisions = fleet.timings, fleet.decisions
  fleet.plan, fleet.run, fleet.pushed_at, fleet.decisions, fleet.timings = plan, max(fleet.run, plan.run), now_s(), {}, {}
  arrange(fleet, servers)
  fleets[backend], fleet.unchecked = fleet, true
  for branch, count in pairs(decisions) do lines[#lines + 1] = string.format("decisions %s %d\n", branch, count) end
  return string.format("planned %.6f\n", now_s()) .. table.concat(lines)
end)

-- A plan suits one load only, and nobody would lift a limit. Without the sidecar, keep what is safe at any load.
local function go_on_alone(backend, fleet)
  fleet.plan.p_fast, fleet.plan.p_slow = fleet.plan.safe_p_fast, 1
  for _, server in ipairs(fleet.all) do
    server.limit, server.weight, server.threshold = 0, 0, 0
  end
  steer_all(backend, fleet.all)
end

core.register_task(function()
  while true do
    core.msleep(500)
    for backend, fleet in pairs(fleets) do
      if now_s() > fleet.pushed_at + EXPIRY_S then
        local ok, problem = pcall(go_on_alone, backend, fleet)
        if not ok then core.Warning("paceline: " .. tostring(problem)) end
      end
    end
  end
end)
