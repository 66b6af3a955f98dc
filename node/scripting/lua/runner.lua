-- Builds the globals that scripts see, and runs scripts in them. Python calls the functions returned here.
local import, host = ...
local checks, readonly, watchdog = import("checks"), import("readonly"), import("watchdog")
local stdlib, redis, replies = import("stdlib"), import("redis"), import("replies")
local set_memory_limit, for_functions = host.set_memory_limit, host.for_functions
local type, rawget, xpcall = type, rawget, xpcall

-- How a run ended. See interpreter.py.
local VALUE, STATUS, ENCODED, ERROR, COUNTED_ERROR = host.VALUE, host.STATUS, host.ENCODED, host.ERROR,
  host.COUNTED_ERROR

local LOADED_ON_FIRST_USE = {bit = true, cmsgpack = true, struct = true}

local globals = {redis = readonly.view(redis.running)}
local environment = readonly.strict_view(globals, function(name)
  if name == "cjson" then return readonly.view(import(name).new()) end
  return LOADED_ON_FIRST_USE[name] and readonly.view(import(name))
end)
stdlib.install(globals, environment)

local runner = {}
local body, keys, arguments, client_protocol
local failed_frame

local function error_kind(problem)
  return rawget(problem, "ignore_error_stats_update") == true and COUNTED_ERROR or ERROR
end

local function run_body()
  local result
  if for_functions then result = body(keys, arguments) else result = body() end
  local kind = type(result)
  if kind == "string" or kind == "number" or kind == "nil" then return VALUE, result end
  if kind == "table" then
    local problem, status = rawget(result, "err"), rawget(result, "ok")
    if type(problem) == "string" then return error_kind(result), problem end
    if type(status) == "string" then return STATUS, status end
  end
  return ENCODED, replies.encode(result, client_protocol)
end

-- The error handler. It runs while the failed script is still on the stack.
local function note_failure(problem)
  -- Not through checks.script_frame, which the watchdog would interrupt.
  for level = 2, math.huge do
    failed_frame = debug.getinfo(level, "Sl")
    if not failed_frame or (failed_frame.currentline > 0 and failed_frame.source ~= checks.OWN_SOURCE) then
      break
    end
  end
  return problem
end

local function describe(problem)
  if type(problem) == "table" then
    return error_kind(problem), checks.as_text(rawget(problem, "err")) or "ERR unknown error"
  end
  -- A wrapper in stdlib.lua gets the blame for what its script passed.
  local rest = type(problem) == "string" and string.match(problem, "^slotwise:%d+: (.*)")
  return ERROR, "ERR " .. (rest and checks.position(failed_frame) .. rest or tostring(problem))
end

-- Returns how the run ended, its result or message, and for an error the chunk and line that raised it.
local function protected(action)
  failed_frame, host.memory_limit, host.script_protocol = nil, host.allowed_bytes, 2
  set_memory_limit(host.memory_limit)
  watchdog.armed = true
  local ok, kind, result = xpcall(action, note_failure)
  watchdog.armed = false
  set_memory_limit(0)
  host.memory_limit, body, keys, arguments, globals.KEYS, globals.ARGV = 0, nil, nil, nil, nil, nil
  if watchdog.stopping then watchdog.reset() end
  if ok then return kind, result end
  return false, kind
end

local function outcome(kind, result)
  if kind then return kind, result end
  replies.discard()
  kind, result = describe(result)
  return kind, result, failed_frame and failed_frame.source, failed_frame and failed_frame.currentline
end

watchdog.spared[note_failure], watchdog.spared[protected] = true, true

function runner.run(script, key_list, argument_list, protocol)
  body, keys, arguments, client_protocol = script, key_list, argument_list, protocol
  if not for_functions then globals.KEYS, globals.ARGV = key_list, argument_list end
  return outcome(protected(run_body))
end

-- Run a library's top level, where the only global is a `redis` that can log and register functions.
function runner.load_library(chunk)
  local registration = import("registration")
  local api = redis.with_basics({register_function = registration.register_function})
  local loading = readonly.strict_view({redis = readonly.strict_view(api)})
  -- The library's functions inherit this environment, so it is the table that changes, not its identity.
  local forwarding = debug.getmetatable(environment)
  forwarding.__index, registration.is_open = loading, true
  local kind, result = protected(function()
    chunk()
    return VALUE
  end)
  forwarding.__index, registration.is_open = globals, false
  return outcome(kind, result)
end

-- Returns the chunk's bytecode, or nil and the reason.
function runner.translate(source, chunk_name)
  local chunk, problem = stdlib.compile(source, chunk_name, environment)
  return chunk and string.dump(chunk), problem
end

-- Only for bytecode that `translate` made.
function runner.instantiate(bytecode)
  return setfenv(assert(loadstring(bytecode)), environment)
end

function runner.allow_memory(bytes)
  host.allowed_bytes, host.ample_kb = bytes, bytes > 0 and bytes / 4096 or math.huge
end

function runner.forget_settings()
  globals.cjson = nil
end

-- A script may have stopped or slowed the collector.
function runner.collect(steps)
  collectgarbage("setpause", 150)
  collectgarbage("setstepmul", 200)
  collectgarbage("restart")
  if steps then collectgarbage("step", steps) else collectgarbage("collect") end
end

return runner
