-- The `cjson` library, with Lua CJSON 2.1's interface and settings.
local import = ...
local checks, encode, decode = import("checks"), import("json_encode"), import("json_decode")

local NULL = newproxy(false)
local MAX_INTEGER = 2 ^ 31 - 1

local function whole_number(least, most)
  return function(name, index, value)
    value = checks.integer(name, index, value)
    if not (value >= least and value <= most) then
      checks.bad_argument(name, 1, string.format("expected integer between %d and %d", least, most))
    end
    return value
  end
end

local function switch(third_choice)
  return function(name, index, value)
    if type(value) == "boolean" then return value end
    value = checks.text(name, index, value)
    if value == "on" or value == "off" then return value == "on" end
    if value == third_choice then return value end
    checks.bad_argument(name, index, "invalid option '" .. value .. "'")
  end
end

-- Each function's arguments: the setting that it changes, that setting's default, and its reader.
local SETTERS = {
  encode_sparse_array = {
    {"sparse_convert", false, switch()},
    {"sparse_ratio", 2, whole_number(0, MAX_INTEGER)},
    {"sparse_safe", 10, whole_number(0, MAX_INTEGER)},
  },
  encode_max_depth = {{"encode_max_depth", 1000, whole_number(1, MAX_INTEGER)}},
  decode_max_depth = {{"decode_max_depth", 1000, whole_number(1, MAX_INTEGER)}},
  encode_number_precision = {{"precision", 14, whole_number(1, 14)}},
  encode_keep_buffer = {{"keep_buffer", true, switch()}},
  encode_invalid_numbers = {{"encode_invalid_numbers", false, switch("null")}},
  decode_invalid_numbers = {{"decode_invalid_numbers", true, switch()}},
}

-- A setter changes the settings that it is given values for, and returns all of its settings.
local function setter(settings, name, parameters)
  for _, parameter in ipairs(parameters) do settings[parameter[1]] = parameter[2] end
  return function(...)
    if select("#", ...) > #parameters then
      checks.bad_argument(name, #parameters + 1, "found too many arguments")
    end
    local values = {...}
    for index, parameter in ipairs(parameters) do
      local setting, read = parameter[1], parameter[3]
      if values[index] ~= nil then settings[setting] = read(name, index, values[index]) end
      values[index] = settings[setting]
    end
    return unpack(values, 1, #parameters)
  end
end

local function new()
  local settings = {null = NULL}
  local cjson = {null = NULL, new = new, _NAME = "cjson", _VERSION = "2.1.0"}
  for name, parameters in pairs(SETTERS) do cjson[name] = setter(settings, name, parameters) end

  function cjson.encode(...)
    if select("#", ...) ~= 1 then checks.bad_argument("encode", 1, "expected 1 argument") end
    return encode(settings, ...)
  end

  function cjson.decode(...)
    if select("#", ...) ~= 1 then checks.bad_argument("decode", 1, "expected 1 argument") end
    return decode(settings, checks.text("decode", 1, ...))
  end

  return cjson
end

return {new = new}
