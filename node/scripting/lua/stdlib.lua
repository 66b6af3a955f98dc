-- The part of Lua's standard library that scripts may use. A function is wrapped only where the original
-- would break the sandbox, dodge the time limit or crash the process.
local import, host = ...
local checks, readonly, watchdog = import("checks"), import("readonly"), import("watchdog")
local contents, type, next, rawget = readonly.contents, type, next, rawget

local BYTECODE_MARK = 27
local MAX_UNPACKED = 8000
local MAX_INDEX = 2 ^ 31 - 1
-- The matcher recurses in C, with no limit of its own, once for each repeat or capture in a pattern.
local MAX_PATTERN_BRANCHES = 10000

local stdlib = {}

local function copy(library)
  local twin = {}
  for name, value in pairs(library) do twin[name] = value end
  return twin
end

function stdlib.compile(source, chunk_name, environment)
  if string.byte(source) == BYTECODE_MARK then return nil, "loading precompiled code is not allowed" end
  -- The parser does not protect its copy of the name from the collector. This equal string does.
  local name = string.match(chunk_name, "^%Z*")
  local chunk, problem = loadstring(source, name)
  if not chunk then return nil, problem end
  return setfenv(chunk, environment)
end

local function add_loaders(globals, environment)
  function globals.loadstring(source, chunk_name)
    source = checks.text("loadstring", 1, source)
    return stdlib.compile(source, checks.as_text(chunk_name) or source, environment)
  end

  function globals.load(reader, chunk_name)
    if type(reader) ~= "function" then checks.wrong_type("load", 1, "function", reader) end
    local pieces = {}
    repeat
      local ok, piece = pcall(reader)
      if not ok then return nil, piece end
      pieces[#pieces + 1] = checks.as_text(piece or "")
      if piece and not checks.as_text(piece) then return nil, "reader function must return a string" end
    until not piece or piece == ""
    return stdlib.compile(table.concat(pieces), checks.as_text(chunk_name) or "=(load)", environment)
  end
end

local function add_environment_access(globals, environment)
  -- Level 0 is the interpreter's, which no script may touch: any private function stands in for it.
  local function target_of(name, target)
    if type(target) == "function" then return target end
    local level = checks.integer(name, 1, target)
    if level == 0 then return target_of end
    local frame = level > 0 and level < MAX_INDEX - 2 and debug.getinfo(level + 2, "f")
    return frame and frame.func or checks.bad_argument(name, 1, "invalid level")
  end

  function globals.getfenv(target)
    local found = getfenv(target_of("getfenv", target or 1))
    return host.is_private(found) and environment or found
  end

  function globals.setfenv(target, replacement)
    target = target_of("setfenv", target)
    if host.is_private(getfenv(target)) then
      checks.fail("'setfenv' cannot change environment of given object")
    end
    return setfenv(target, replacement)
  end
end

local function add_table_access(globals)
  function globals.rawset(target, ...)
    if contents[target] then readonly.refuse_write() end
    return rawset(target, ...)
  end

  function globals.setmetatable(target, ...)
    if contents[target] then readonly.refuse_write() end
    return setmetatable(target, ...)
  end

  function globals.rawget(target, key) return rawget(contents[target] or target, key) end

  local function next_in_view(target, key) return next(contents[target] or target, key) end
  globals.next = next_in_view

  function globals.pairs(target)
    if contents[target] then return next_in_view, target, nil end
    return pairs(target)
  end

  function globals.unpack(list, first, last)
    -- Arguments take stack slots too, so passing nils would lower the most that can be unpacked.
    if first == nil and last == nil then return unpack(list) end
    local low, high = tonumber(first) or 1, tonumber(last) or type(list) == "table" and #list or 0
    local sane = high - low < MAX_UNPACKED and math.abs(low) < MAX_INDEX and math.abs(high) < MAX_INDEX
    if not sane then checks.fail("too many results to unpack") end
    if last == nil then return unpack(list, first) end
    return unpack(list, first, last)
  end
end

local function table_library()
  local library, insert = copy(table), table.insert

  function library.insert(target, ...)
    if contents[target] then readonly.refuse_write() end
    return insert(target, ...)
  end

  return readonly.view(library)
end

local function add_protected_calls(globals)
  -- Scripts older than Redis 7 expect a failed redis.call to give a string.
  local function with_plain_error(ok, ...)
    local problem = ...
    local message = not ok and type(problem) == "table" and rawget(problem, "err")
    if type(message) == "string" then return false, message end
    return ok, ...
  end

  function globals.pcall(...) return with_plain_error(pcall(...)) end

  -- A handler for the watchdog's error would run inside the hook, where nothing could stop it.
  function globals.xpcall(body, handler)
    return xpcall(body, function(problem)
      if watchdog.stopping then return problem end
      return handler(problem)
    end)
  end
end

local function coroutine_library()
  local library = copy(coroutine)

  function library.create(body)
    local thread = coroutine.create(body)
    watchdog.watch(thread)
    return thread
  end

  function library.wrap(body)
    if type(body) ~= "function" then checks.bad_argument("wrap", 1, "Lua function expected") end
    return coroutine.wrap(function(...)
      watchdog.watch(coroutine.running())
      return body(...)
    end)
  end

  return readonly.view(library)
end

local function bounded(pattern)
  if type(pattern) == "string" and #pattern > MAX_PATTERN_BRANCHES then
    local _, branches = string.gsub(pattern, "[-?*+()]", "")
    if branches > MAX_PATTERN_BRANCHES then checks.fail("pattern too complex") end
  end
  return pattern
end

local function string_library()
  local library = copy(string)
  local find, match, gmatch, gsub = string.find, string.match, string.gmatch, string.gsub
  function library.find(text, pattern, start, plain)
    return find(text, plain and pattern or bounded(pattern), start, plain)
  end
  function library.match(text, pattern, start) return match(text, bounded(pattern), start) end
  function library.gmatch(text, pattern) return gmatch(text, bounded(pattern)) end
  function library.gsub(text, pattern, ...) return gsub(text, bounded(pattern), ...) end
  library.gfind = library.gmatch
  local view = readonly.view(library)
  debug.setmetatable("", {__index = library, __metatable = readonly.view({__index = view})})
  return view
end

-- Fill `globals`, which scripts see through the view `environment`.
function stdlib.install(globals, environment)
  for name in string.gmatch(
    "_VERSION assert collectgarbage error gcinfo getmetatable ipairs rawequal select tonumber tostring type",
    "%S+"
  ) do
    globals[name] = getfenv(1)[name]
  end
  add_loaders(globals, environment)
  add_environment_access(globals, environment)
  add_table_access(globals)
  add_protected_calls(globals)
  local random, library = import("random"), copy(math)
  library.random, library.randomseed = random.random, random.randomseed
  globals.math, globals.string, globals.table = readonly.view(library), string_library(), table_library()
  globals.coroutine, globals._G = coroutine_library(), environment
end

return stdlib
