-- JIQ and JSQ-(d_fast, d_slow) inside HAProxy 2.6 and later. The sidecar pushes servers and plan over the runtime socket.
-- Until it has, no server is named and the backend's own `balance` applies.
-- The rule restates paceline_dispatcher.routing.rules; tests/plugins/test_haproxy.py holds the two together.

local random, huge = math.random, math.huge
local EXPIRY_S, PROBE_S, KEEP_MS, TIMINGS = 3, 0.05, 3, 2000
local fleets, staged = {}, {}

Paceline = {}

-- The best of `d` random servers that are up: the first idle one, else the shortest queue (jsq) or the first (jiq).
local function sample(servers, d, jsq, load, up, context)
  local best, lowest, count = nil, huge, #servers
  for i = 1, count do
    if d == 0 then break end
    local j = random(i, count)
    local server = servers[j]
    servers[j], servers[i] = servers[i], server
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
  local second, idle_slow = sample(slow, first and d_slow or math.max(d_slow, 1), plan.jsq, load, up, context)
  if idle_slow and take_idle_slow then return second, "idle_slow" end
  if second and not (idle_slow or queue_at_fast) then return second, "busy_slow" end
  if not (first or d_fast > 0) then first, idle = sample(fast, 1, plan.jsq, load, up, context) end
  return first, idle and "idle_fast" or "busy_fast"
end

local function own_count(fetches, server)
  local count = fetches:srv_conn(server.name) or 0
  return server.limited and count + fetches:srv_queue(server.name) or count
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
  local server, branch = fleet.trials[1] and table.remove(fleet.trials), "trial"
  if not (server and load(context, server) < server.slots and up(context, server)) then
    server, branch = Paceline.choose(fleet.plan, fleet.fast, fleet.slow, load, up, context)
  end
  if server then server.count = server.count + 1 end
  return server, branch
end

local function record(fleet, branch)
  fleet.untimed, fleet.decisions[branch] = fleet.untimed + 1, (fleet.decisions[branch] or 0) + 1
end

local function route(txn, fleet, load, up)
  local server, branch = decide(fleet, load, up, txn.f)
  if not server then return "-" end
  record(fleet, branch)
  if fleet.untimed >= fleet.time_every then
    fleet.untimed = 0
    local waits = branch == "busy_fast" or branch == "busy_slow"
    txn:set_var("txn.paceline_timed", string.format("%s %d %.6f", server.name, waits and 0 or 1, now_s()))
  end
  return server.name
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
  if fleet.probing then return "?" end
  if #fleet.all > 2 * fleet.time_every then return route(txn, fleet, own_count, is_up) end
  for _, server in ipairs(fleet.all) do
    server.count = own_count(fetches, server)
    server.up = server.count > 0 or is_up(fetches, server)
  end
  local name = route(txn, fleet, copied_count, copied_up)
  fleet.taken, fleet.decided = 0, 0
  for i = 1, fleet.time_every - 1 - fleet.untimed do
    local server, branch = decide(fleet, copied_count, copied_up)
    if not server then break end
    fleet.names[i], fleet.branches[i], fleet.decided = server.name, branch, i
  end
  return name
end)

local function in_flight(server)
  local socket = core.tcp()
  socket:settimeout(PROBE_S)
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
    local ok, reported = pcall(in_flight, server)
    local others = ok and reported and math.max(0, reported - before) or server.slots  -- no answer counts as busy
    return others + own_count(fetches, server)
  end
  -- Other requests shuffle the lists while this one waits for an answer, so it takes its own.
  local own = setmetatable({
    fast = table.move(fleet.fast, 1, #fleet.fast, 1, {}), slow = table.move(fleet.slow, 1, #fleet.slow, 1, {}),
  }, {__index = fleet, __newindex = fleet})
  txn:set_var("txn.paceline", route(txn, own, load, is_up))
end, 1)

core.register_fetches("paceline_done", function(txn, backend)
  local timings = fleets[backend].timings
  local name, idle, began = txn:get_var("txn.paceline_timed"):match("(%S+) (%d) (%S+)")
  if #timings < TIMINGS and name == txn.f:srv_name() then
    timings[#timings + 1] = string.format("timing %s %s %d %.6f\n", name, idle, txn.f:status(), now_s() - tonumber(began))
  end
  return true
end)

-- paceline servers BACKEND OFFSET name/class/slots/limited/trial/host/port,...
core.register_cli({"paceline", "servers"}, "paceline servers: used by the Paceline sidecar", function(_, _, _, backend, offset, list)
  if offset == "0" then staged[backend] = {} end
  for name, class, slots, limited, trial, host, port in list:gmatch("([^/,]+)/(%a+)/(%d+)/(%d)/(%d)/([^/,]*)/(%d+)") do
    table.insert(staged[backend] or {}, {
      name = name, class = class, slots = tonumber(slots), limited = limited == "1",
      trial = trial == "1", host = host ~= "" and host or nil, port = tonumber(port), count = 0,
    })
  end
end)

-- paceline plan BACKEND POLICY D_FAST D_SLOW P_FAST P_SLOW SAFE_P_FAST TIME_EVERY: answers with what happened since the last.
core.register_cli({"paceline", "plan"}, "paceline plan: used by the Paceline sidecar", function(applet, _, _, backend, policy, ...)
  local n = {...}
  for i = 1, 6 do n[i] = assert(tonumber(n[i]), "paceline plan needs six numbers") end
  local fleet = fleets[backend] or {decisions = {}, timings = {}, untimed = 0, names = {}, branches = {}, taken = 0}
  local lines = fleet.timings
  for branch, count in pairs(fleet.decisions) do lines[#lines + 1] = string.format("decisions %s %d\n", branch, count) end
  local lists, trials, probing = {fast = {}, slow = {}}, {}, false
  for _, server in ipairs(staged[backend] or {}) do
    table.insert(lists[server.class], server)
    if server.trial then table.insert(trials, server) end
    probing = probing or server.host ~= nil
  end
  fleet.fast, fleet.slow, fleet.trials, fleet.probing = lists.fast, lists.slow, trials, probing
  fleet.all, fleet.decided = table.move(staged[backend] or {}, 1, #(staged[backend] or {}), 1, {}), 0
  fleet.plan = {jsq = policy == "jsq", d_fast = n[1], d_slow = n[2], p_fast = n[3], p_slow = n[4]}
  fleet.safe_p_fast, fleet.time_every, fleet.pushed_at, fleet.decisions, fleet.timings = n[5], n[6], now_s(), {}, {}
  fleets[backend] = fleet
  applet:send("planned\n" .. table.concat(lines))
end)

-- A plan suits one load only. Without the sidecar, fall back to the one that is stable at any load.
core.register_task(function()
  while true do
    core.sleep(1)
    for _, fleet in pairs(fleets) do
      if now_s() > fleet.pushed_at + EXPIRY_S then
        fleet.plan.p_fast, fleet.plan.p_slow = fleet.safe_p_fast, 1
      end
    end
  end
end)
