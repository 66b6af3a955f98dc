-- Hands control to the server at intervals while a script runs, and stops the script when told to.
local _, host = ...
local sethook, getinfo, must_stop = debug.sethook, debug.getinfo, host.must_stop

local INSTRUCTIONS_PER_CHECK = 20000

-- `spared` holds the functions that must finish even then, because they clean up after the script.
local watchdog = {armed = false, stopping = false, spared = {}}

local function check()
  if not (watchdog.armed and (watchdog.stopping or must_stop())) then return end
  watchdog.stopping = true
  -- From now on every instruction fails, so that pcall cannot swallow the error and carry on.
  sethook(check, "", 1)
  if not watchdog.spared[getinfo(2, "f").func] then error(watchdog, 0) end
end

-- Hooks belong to one coroutine, so each new one needs its own. Its count starts afresh, so without a
-- check here an endless tree of short coroutines would never meet one.
function watchdog.watch(thread)
  check()
  sethook(thread, check, "", INSTRUCTIONS_PER_CHECK)
end

function watchdog.reset()
  watchdog.stopping = false
  sethook(check, "", INSTRUCTIONS_PER_CHECK)
end

watchdog.reset()
return watchdog
