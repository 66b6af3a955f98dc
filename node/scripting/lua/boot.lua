-- The first chunk that an interpreter runs. It returns the entry points in runner.lua.
--
-- Each file in this folder is a module: it receives `import` and `host`, and returns its exports. `host`
-- holds the Python callbacks, which must never be handed to a script. Modules share a private set of
-- globals, and the interpreter's own are emptied, so a script that reached them would find nothing.
local host = ...

local private = {}
for name in string.gmatch([[
    _VERSION assert collectgarbage coroutine debug error gcinfo getfenv getmetatable ipairs loadstring math
    newproxy next pairs pcall rawequal rawget rawset select setfenv setmetatable string table tonumber
    tostring type unpack xpcall]], "%S+") do
  private[name] = _G[name]
end
local original = _G
setfenv(1, private)
for name in pairs(original) do original[name] = nil end

local modules = {}

local function import(name)
  if not modules[name] then
    local chunk = assert(loadstring(host.guarded(host.read_module, name), "=slotwise"))
    modules[name] = setfenv(chunk, private)(import, host)
  end
  return modules[name]
end

-- Running out of memory inside lupa's glue would jump over its clean-up and hang the process. So the
-- limit binds only while Lua runs: `guarded` lifts it around a callback, which has one result at most.
local set_memory_limit = host.set_memory_limit
host.memory_limit = 0
host.MAX_ARGUMENTS = 7900 -- Near Lua's own 8,000, lupa fails before it reaches the callback.

function host.guarded(callback, ...)
  if select("#", ...) > host.MAX_ARGUMENTS then error({err = "ERR too many arguments"}) end
  set_memory_limit(0)
  local result = callback(...)
  set_memory_limit(host.memory_limit)
  return result
end

function host.is_private(environment)
  return environment == private or environment == original
end

return import("runner")
