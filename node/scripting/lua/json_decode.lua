-- JSON to Lua values, for cjson.lua. Each reader takes a position and returns a value and the next position.
local import = ...
local checks = import("checks")
local byte, char, find, match, sub, floor = string.byte, string.char, string.find, string.match, string.sub,
  math.floor

local QUOTE, COMMA, COLON, OPEN_ARRAY, CLOSE_ARRAY, OPEN_OBJECT, CLOSE_OBJECT, SPACE = byte('",:[]{} ', 1, 8)
local PUNCTUATION = {
  [COMMA] = "T_COMMA", [COLON] = "T_COLON", [OPEN_ARRAY] = "T_ARR_BEGIN", [CLOSE_ARRAY] = "T_ARR_END",
  [OPEN_OBJECT] = "T_OBJ_BEGIN", [CLOSE_OBJECT] = "T_OBJ_END", [0] = "T_END",
}
local SCALAR_TOKENS = {string = "T_STRING", number = "T_NUMBER", boolean = "T_BOOLEAN", userdata = "T_NULL"}
local UNESCAPED = {['"'] = '"', ["\\"] = "\\", ["/"] = "/", b = "\b", f = "\f", n = "\n", r = "\r", t = "\t"}

-- The next character that is not white space, 0 at the end, and its position.
local function peek(text, at)
  local code = byte(text, at) or 0
  if code > SPACE then return code, at end
  at = find(text, "[^ \t\r\n]", at) or #text + 1
  return byte(text, at) or 0, at
end

local function utf8(point)
  if point < 0x80 then return char(point) end
  local tail, lead_room = "", 0x40
  repeat
    tail, point, lead_room = char(0x80 + point % 64) .. tail, floor(point / 64), lead_room / 2
  until point < lead_room
  return char(256 - 2 * lead_room + point) .. tail
end

local function read_unicode_escape(text, at)
  local point = tonumber(match(text, "^\\u(%x%x%x%x)", at) or "", 16)
  if not point or (point >= 0xDC00 and point <= 0xDFFF) then return nil end
  if point < 0xD800 or point > 0xDBFF then return utf8(point), at + 6 end
  local low = match(text, "^\\u([dD][c-fC-F]%x%x)", at + 6)
  return low and utf8(0x10000 + (point - 0xD800) * 0x400 + tonumber(low, 16) - 0xDC00), at + 12
end

-- The scalar readers give nil, a position and a reason when they fail.
local function read_string(text, at)
  local plain, after = match(text, '^([^"\\%z]*)"()', at + 1)
  if plain then return plain, after end
  local parts = {}
  at = at + 1
  while true do
    local piece, stop, mark = match(text, '^([^"\\%z]*)()(["\\]?)', at)
    if mark == "" then return nil, stop, "unexpected end of string" end
    parts[#parts + 1] = piece
    if mark == '"' then return table.concat(parts), stop + 1 end
    local letter = sub(text, stop + 1, stop + 1)
    piece, at = UNESCAPED[letter], stop + 2
    if letter == "u" then piece, at = read_unicode_escape(text, stop) end
    if not piece then
      return nil, stop, letter == "u" and "invalid unicode escape code" or "invalid escape code"
    end
    parts[#parts + 1] = piece
  end
end

-- The spellings that C reads as numbers and JSON does not.
local LOOSE_NUMBERS = {
  "^[+-]?0[xX]%x+", "^[+-]?[iI][nN][fF][iI][nN][iI][tT][yY]", "^[+-]?[iI][nN][fF]", "^[+-]?[nN][aA][nN]",
}

local function read_decimal(text, at)
  local digits = match(text, "^[+-]?%d*%.?%d*", at)
  return digits .. (match(text, "^[eE][+-]?%d+", at + #digits) or "")
end

local function read_number(settings, text, at)
  local digits, after = match(text, "^(-?[1-9]%d*%.?%d*)()[^%deE.]", at)
  if digits then return tonumber(digits), after end
  for _, pattern in ipairs(LOOSE_NUMBERS) do digits = digits or match(text, pattern, at) end
  local is_loose = digits or find(text, "^+", at) or find(text, "^-?0%d", at)
  local is_allowed = settings.decode_invalid_numbers or not is_loose
  if not find(text, "^[-%d]", at) and not (is_loose and is_allowed) then return nil, at, "invalid token" end
  digits = digits or read_decimal(text, at)
  local number = is_allowed and tonumber(digits)
  if not number then return nil, at, "invalid number" end
  return number, at + #digits
end

local function read_scalar(settings, text, at, code)
  if code == QUOTE then return read_string(text, at) end
  if code > OPEN_ARRAY then
    local word = sub(text, at, at + 3)
    if word == "true" then return true, at + 4 end
    if word == "null" then return settings.null, at + 4 end
    if sub(text, at, at + 4) == "false" then return false, at + 5 end
  end
  return read_number(settings, text, at)
end

local function unexpected(settings, text, at, wanted)
  local code = byte(text, at) or 0
  local found = PUNCTUATION[code]
  if not found then
    local value, failed_at, reason = read_scalar(settings, text, at, code)
    found, at = reason or SCALAR_TOKENS[type(value)], reason and failed_at or at
  end
  checks.fail("Expected %s but found %s at character %d", wanted, found, at)
end

local read_value

local function read_array(settings, text, at, depth)
  local items, count, code = {}, 0, nil
  code, at = peek(text, at + 1)
  if code == CLOSE_ARRAY then return items, at + 1 end
  while true do
    count = count + 1
    items[count], at = read_value(settings, text, at, depth)
    code, at = peek(text, at)
    if code == CLOSE_ARRAY then return items, at + 1 end
    if code ~= COMMA then unexpected(settings, text, at, "comma or array end") end
    at = at + 1
  end
end

local function read_object(settings, text, at, depth)
  local members, code = {}, nil
  code, at = peek(text, at + 1)
  if code == CLOSE_OBJECT then return members, at + 1 end
  while true do
    local key, after
    if code == QUOTE then key, after = read_string(text, at) end
    if not key then unexpected(settings, text, at, "object key string") end
    code, at = peek(text, after)
    if code ~= COLON then unexpected(settings, text, at, "colon") end
    members[key], at = read_value(settings, text, at + 1, depth)
    code, at = peek(text, at)
    if code == CLOSE_OBJECT then return members, at + 1 end
    if code ~= COMMA then unexpected(settings, text, at, "comma or object end") end
    code, at = peek(text, at + 1)
  end
end

function read_value(settings, text, start, depth)
  local code, at = peek(text, start)
  if code == OPEN_ARRAY or code == OPEN_OBJECT then
    if depth >= settings.decode_max_depth then
      checks.fail("Found too many nested data structures (%d) at character %d", depth + 1, at)
    end
    return (code == OPEN_ARRAY and read_array or read_object)(settings, text, at, depth + 1)
  end
  local value, after = read_scalar(settings, text, at, code)
  if value == nil then unexpected(settings, text, at, "value") end
  return value, after
end

return function(settings, text)
  if #text >= 2 and (byte(text, 1) == 0 or byte(text, 2) == 0) then
    checks.fail("JSON parser does not support UTF-16 or UTF-32")
  end
  local value, after = read_value(settings, text, 1, 0)
  local code, at = peek(text, after)
  if code ~= 0 then unexpected(settings, text, at, "the end") end
  return value
end
