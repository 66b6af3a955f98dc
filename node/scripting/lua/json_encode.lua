-- Lua values to JSON, for cjson.lua.
local import = ...
local checks = import("checks")
local type, next, rawget, gsub, format = type, next, rawget, string.gsub, string.format

local ESCAPES = {
  ['"'] = '\\"', ["\\"] = "\\\\", ["/"] = "\\/", ["\127"] = "\\u007f",
  ["\b"] = "\\b", ["\f"] = "\\f", ["\n"] = "\\n", ["\r"] = "\\r", ["\t"] = "\\t",
}
for code = 0, 31 do ESCAPES[string.char(code)] = ESCAPES[string.char(code)] or format("\\u%04x", code) end

local function refuse(value, reason)
  checks.fail("Cannot serialise %s: %s", type(value), reason)
end

local function escape(text)
  return (gsub(text, '[%z\1-\31"\\/\127]', ESCAPES))
end

local function number_text(settings, number)
  if number - number ~= 0 and settings.encode_invalid_numbers ~= true then
    return settings.encode_invalid_numbers or refuse(number, "must not be NaN or Inf")
  end
  return format(settings.precision == 14 and "%.14g" or "%." .. settings.precision .. "g", number)
end

-- The highest index if the table is to be an array, and otherwise 0.
local function array_length(settings, source)
  local count, highest = 0, 0
  for key in next, source do
    if type(key) ~= "number" or key < 1 or key % 1 ~= 0 then return 0 end
    count = count + 1
    if key > highest then highest = key end
  end
  local ratio = settings.sparse_ratio
  if ratio > 0 and highest > count * ratio and highest > settings.sparse_safe then
    return settings.sparse_convert and 0 or refuse(source, "excessively sparse array")
  end
  return highest
end

local function key_text(settings, key)
  if type(key) == "string" then return escape(key) end
  if type(key) == "number" then return number_text(settings, key) end
  refuse(key, "table key must be a number or string")
end

local encode

local function encode_table(settings, source, depth)
  if depth > settings.encode_max_depth then checks.fail("Cannot serialise, excessive nesting (%d)", depth) end
  local parts, length = {}, array_length(settings, source)
  if length > 0 then
    for index = 1, length do parts[index] = encode(settings, rawget(source, index), depth) end
    return "[" .. table.concat(parts, ",") .. "]"
  end
  for key, value in next, source do
    length = length + 1
    parts[length] = '"' .. key_text(settings, key) .. '":' .. encode(settings, value, depth)
  end
  return "{" .. table.concat(parts, ",") .. "}"
end

function encode(settings, value, depth)
  local kind = type(value)
  if kind == "string" then return '"' .. escape(value) .. '"' end
  if kind == "number" then return number_text(settings, value) end
  if kind == "table" then return encode_table(settings, value, (depth or 0) + 1) end
  if kind == "boolean" then return value and "true" or "false" end
  if value == nil or value == settings.null then return "null" end
  refuse(value, "type not supported")
end

return encode
