-- The `redis` table: one form for running scripts, and a smaller one for libraries that are loading.
local import, host = ...
local checks = import("checks")
local refuse, guarded, select, type, gcinfo = checks.refuse, host.guarded, select, type, gcinfo
local run_command, set_memory_limit = host.run_command, host.set_memory_limit

-- What `run_command` says of its second result. See interpreter.py.
local SMALL_VALUE, SMALL_STATUS, FAILURE = host.SMALL_VALUE, host.SMALL_STATUS, host.FAILURE

local LOG_LEVELS = {LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3}
local REPLICATION_TARGETS = {REPL_NONE = 0, REPL_AOF = 1, REPL_SLAVE = 2, REPL_REPLICA = 2, REPL_ALL = 3}

local function command_caller(raises)
  return function(...)
    -- This is `guarded`, less its cost when a small reply has ample room. For other replies Python
    -- lifts the limit itself.
    local count, kind, reply = select("#", ...)
    local packed = count > host.MAX_ARGUMENTS and {...}
    local cramped = packed or gcinfo() > host.ample_kb
    if cramped then set_memory_limit(0) end
    if packed then
      kind, reply = host.run_packed_command(packed, count)
    else
      kind, reply = run_command(...)
    end
    if cramped or kind > SMALL_STATUS then set_memory_limit(host.memory_limit) end
    if kind == SMALL_VALUE then return reply end
    if kind == SMALL_STATUS then return {ok = reply} end
    if kind == FAILURE and raises then error(reply) end
    return reply
  end
end

local function log(...)
  local count = select("#", ...)
  if count < 2 then refuse("redis.log() requires two arguments or more.") end
  local level = tonumber((...)) or refuse("First argument must be a number (log level).")
  if not (level > -1 and level < 4) then refuse("Invalid debug level.") end
  local arguments, words = {...}, {}
  for index = 2, count do words[#words + 1] = checks.as_text(arguments[index]) end
  guarded(host.log, (math.modf(level)), table.concat(words, " "))
end

local function with_basics(api)
  api.log, api.REDIS_VERSION, api.REDIS_VERSION_NUM = log, host.version, host.version_number
  for name, level in pairs(LOG_LEVELS) do api[name] = level end
  return api
end

local running = with_basics({call = command_caller(true), pcall = command_caller(false)})
for name, targets in pairs(REPLICATION_TARGETS) do running[name] = targets end

local function reply_maker(make)
  return function(...)
    if select("#", ...) == 1 and type((...)) == "string" then return make(...) end
    return {err = "ERR wrong number or type of arguments"}
  end
end

running.status_reply = reply_maker(function(text) return {ok = text} end)

running.error_reply = reply_maker(function(text)
  text = string.gsub(text, "^%-", "")
  local code, message = string.match(text, "^([^ ]*) (.*)")
  message = string.match(message or text, "[^\r\n].*") or ""
  return {err = (code or "ERR") .. " " .. (string.match(message, "^.*[^\r\n]") or "")}
end)

function running.sha1hex(...)
  if select("#", ...) ~= 1 then refuse("wrong number of arguments") end
  return guarded(host.sha1hex, checks.as_text(...) or "")
end

function running.setresp(...)
  if select("#", ...) ~= 1 then refuse("redis.setresp() requires one argument.") end
  local version = tonumber((...))
  if version ~= 2 and version ~= 3 then refuse("RESP version must be 2 or 3.") end
  host.script_protocol = version
  guarded(host.set_protocol, version)
end

function running.set_repl(...)
  if select("#", ...) ~= 1 then refuse("redis.set_repl() requires one argument.") end
  local targets = tonumber((...)) or 0
  if not (targets >= 0 and targets <= REPLICATION_TARGETS.REPL_ALL) then
    refuse("Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")
  end
  guarded(host.set_replication, math.floor(targets))
end

function running.acl_check_cmd(...)
  local verdict = guarded(host.is_permitted, ...)
  if type(verdict) == "string" then error({err = verdict}) end
  return verdict
end

if not host.for_functions then
  -- Effects are always what replicates, and there is no debugger. Old scripts still call these.
  function running.replicate_commands() return true end
  function running.breakpoint() return false end
  function running.debug() end
end

return {running = running, with_basics = with_basics}
