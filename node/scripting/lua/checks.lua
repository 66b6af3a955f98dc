-- Argument checks and errors that read like those of a library written in C.
local getinfo, type, tonumber, format = debug.getinfo, type, tonumber, string.format

local checks = {OWN_SOURCE = getinfo(1, "S").source}

-- The innermost stack frame that is running a script's own code.
function checks.script_frame()
  for level = 2, math.huge do
    local frame = getinfo(level, "Sl")
    if not frame or (frame.currentline > 0 and frame.source ~= checks.OWN_SOURCE) then return frame end
  end
end

function checks.position(frame)
  return frame and format("%s:%d: ", frame.short_src, frame.currentline) or ""
end

function checks.fail(message, ...)
  error(checks.position(checks.script_frame()) .. format(message, ...), 0)
end

function checks.bad_argument(name, index, reason)
  checks.fail("bad argument #%d to '%s' (%s)", index, name, reason)
end

function checks.wrong_type(name, index, expected, value)
  local found = value == nil and "no value" or type(value)
  checks.bad_argument(name, index, expected .. " expected, got " .. found)
end

-- A string as it is, a number as a string, and nil for anything else.
function checks.as_text(value)
  local kind = type(value)
  if kind == "string" or kind == "number" then return value .. "" end
  return nil
end

function checks.text(name, index, value)
  if type(value) == "string" then return value end
  return checks.as_text(value) or checks.wrong_type(name, index, "string", value)
end

function checks.number(name, index, value)
  return tonumber(value) or checks.wrong_type(name, index, "number", value)
end

function checks.integer(name, index, value)
  return (math.modf(checks.number(name, index, value)))
end

-- Raise an error reply, as the `redis` table's functions do.
function checks.refuse(message)
  error({err = "ERR " .. message})
end

return checks
