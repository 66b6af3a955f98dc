-- The `cmsgpack` library. It is Lua, not a call to a Python package, so that whatever a script makes it
-- build counts against the script's time and memory limits.
local import = ...
local checks, binary = import("checks"), import("binary")
local type, next, byte, char, sub = type, next, string.byte, string.char, string.sub
local from_integer, to_integer = binary.from_integer, binary.to_integer

local MAX_PACK_DEPTH = 16 -- Deeper tables are packed as nil, which is also what ends a cycle.
local MAX_UNPACK_DEPTH = 1000
local NIL, FALSE, TRUE, FLOAT, DOUBLE = 0xc0, 0xc2, 0xc3, 0xca, 0xcb

-- For each family: the code and the limit of its one-byte form, and its codes by the size of what follows.
local STRING = {short = 0xa0, short_limit = 32, [1] = 0xd9, [2] = 0xda, [4] = 0xdb}
local ARRAY = {short = 0x90, short_limit = 16, [2] = 0xdc, [4] = 0xdd}
local MAP = {short = 0x80, short_limit = 16, [2] = 0xde, [4] = 0xdf}
local UNSIGNED = {short = 0, short_limit = 128, [1] = 0xcc, [2] = 0xcd, [4] = 0xce, [8] = 0xcf}
local NEGATIVE = {[1] = 0xd0, [2] = 0xd1, [4] = 0xd2, [8] = 0xd3}
local SIZES = {1, 2, 4, 8}

local function header(family, count)
  if count < family.short_limit then return char(family.short + count) end
  for _, size in ipairs(SIZES) do
    if family[size] and count < 256 ^ size then return char(family[size]) .. from_integer(count, size) end
  end
end

local function pack_number(number)
  if number % 1 ~= 0 or number < -2 ^ 63 or number >= 2 ^ 63 then
    local single = binary.from_float(number, 4)
    if binary.to_float(single, 1, 4) == number then return char(FLOAT) .. single end
    return char(DOUBLE) .. binary.from_float(number, 8)
  end
  if number >= 0 then return header(UNSIGNED, number) end
  if number >= -32 then return char(256 + number) end
  for _, size in ipairs(SIZES) do
    if number >= -256 ^ size / 2 then return char(NEGATIVE[size]) .. from_integer(number, size) end
  end
end

-- How many entries a table has, and whether their keys are exactly 1 to that number.
local function survey(source)
  local count, highest = 0, 0
  for key in next, source do
    count = count + 1
    if type(key) ~= "number" or key < 1 or key % 1 ~= 0 then
      highest = math.huge
    elseif key > highest then
      highest = key
    end
  end
  return count, highest == count
end

local function pack_value(parts, value, depth)
  local kind = type(value)
  if kind == "string" then
    parts[#parts + 1] = header(STRING, #value) .. value
  elseif kind == "number" then
    parts[#parts + 1] = pack_number(value)
  elseif kind == "table" and depth < MAX_PACK_DEPTH then
    local count, is_array = survey(value)
    parts[#parts + 1] = header(is_array and ARRAY or MAP, count)
    if is_array then
      for index = 1, count do pack_value(parts, value[index], depth + 1) end
    else
      for key, item in next, value do
        pack_value(parts, key, depth + 1)
        pack_value(parts, item, depth + 1)
      end
    end
  else
    parts[#parts + 1] = char(value == true and TRUE or value == false and FALSE or NIL)
  end
end

local FAMILY_OF, SIZE_OF = {}, {}
for _, family in ipairs({STRING, ARRAY, MAP, UNSIGNED, NEGATIVE}) do
  for _, size in ipairs(SIZES) do
    if family[size] then FAMILY_OF[family[size]], SIZE_OF[family[size]] = family, size end
  end
  for count = 0, (family.short_limit or 0) - 1 do FAMILY_OF[family.short + count] = family end
end
SIZE_OF[FLOAT], SIZE_OF[DOUBLE] = 4, 8

local function require_bytes(data, stop)
  if stop > #data + 1 then checks.fail("Missing bytes in input.") end
  return stop
end

local unpack_value

local function unpack_table(data, at, count, is_map, depth)
  if depth > MAX_UNPACK_DEPTH then checks.fail("Too many nested tables in input.") end
  local result = {}
  for index = 1, count do
    local key, value = index, nil
    if is_map then key, at = unpack_value(data, at, depth) end
    value, at = unpack_value(data, at, depth)
    result[key] = value
  end
  return result, at
end

-- Returns the value at `at` and the position after it.
function unpack_value(data, at, depth)
  local code = byte(data, at) or require_bytes(data, at + 1)
  local family, size = FAMILY_OF[code], SIZE_OF[code]
  local after = size and require_bytes(data, at + 1 + size) or at + 1
  if family then
    local count = size and to_integer(data, at + 1, size, family == NEGATIVE) or code - family.short
    if family == UNSIGNED or family == NEGATIVE then return count, after end
    if family ~= STRING then return unpack_table(data, after, count, family == MAP, depth + 1) end
    return sub(data, after, after + count - 1), require_bytes(data, after + count)
  end
  if size then return binary.to_float(data, at + 1, size), after end
  if code >= 256 - 32 then return code - 256, after end
  if code == NIL then return nil, after end
  if code == TRUE or code == FALSE then return code == TRUE, after end
  checks.fail("Bad data format in input.")
end

-- With a limit or an offset, the values come after the offset of what is left, which is -1 for nothing.
local function unpack_values(name, data, limit, offset)
  data = checks.text(name, 1, data)
  if not (offset >= 0 and limit >= 0) then
    checks.fail("Invalid request to unpack with offset of %d and limit of %d.", offset, #data)
  elseif offset > #data then
    checks.fail("Start offset %d greater than input length %d.", offset, #data)
  end
  local whole = limit == 0 and offset == 0
  local values, count, at = {}, 0, offset + 1
  while at <= #data and (whole or count < limit) do
    count = count + 1
    values[count], at = unpack_value(data, at, 0)
  end
  if whole then return unpack(values, 1, count) end
  return at > #data and -1 or at - 1, unpack(values, 1, count)
end

local cmsgpack = {_NAME = "cmsgpack"}

function cmsgpack.pack(...)
  local values, parts, count = {...}, {}, select("#", ...)
  if count == 0 then checks.bad_argument("pack", 0, "MessagePack pack needs input.") end
  for index = 1, count do pack_value(parts, values[index], 0) end
  return table.concat(parts)
end

function cmsgpack.unpack(data)
  return unpack_values("unpack", data, 0, 0)
end

function cmsgpack.unpack_one(data, offset)
  return unpack_values("unpack_one", data, 1, checks.integer("unpack_one", 2, offset or 0))
end

function cmsgpack.unpack_limit(data, limit, offset)
  local name = "unpack_limit"
  return unpack_values(name, data, checks.integer(name, 2, limit), checks.integer(name, 3, offset or 0))
end

return cmsgpack
