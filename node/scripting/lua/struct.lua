-- The `struct` library: pack, unpack and size, with the sizes of a 64-bit little-endian machine.
local import = ...
local checks, binary, band = import("checks"), import("binary"), import("bit").band
local sub, rep, reverse = string.sub, string.rep, string.reverse

local MAX_INTEGER_BYTES, WORD_BYTES, MAX_COUNT = 32, 8, 2 ^ 31 - 1
local FIXED_SIZES = {b = 1, B = 1, h = 2, H = 2, l = 8, L = 8, T = 8, f = 4, d = 8, x = 1, s = 0}
local DEFAULT_COUNTS = {i = 4, I = 4, c = 1, ["!"] = 8}
local SIGNED = {b = true, h = true, l = true, i = true}

local function read_count(layout, at, option)
  local digits = string.match(layout, "^%d*", at)
  local count = tonumber(digits) or DEFAULT_COUNTS[option]
  if count > MAX_COUNT then checks.fail("integral size overflow") end
  if (option == "i" or option == "I") and count > MAX_INTEGER_BYTES then
    checks.fail("integral size %d is larger than limit of %d", count, MAX_INTEGER_BYTES)
  elseif option == "!" and (count == 0 or band(count, count - 1) ~= 0) then
    checks.fail("alignment %d is not a power of 2", count)
  end
  return count, at + #digits
end

-- Iterates over a format's fields: the option, its size, whether it is big-endian, and its alignment.
local function fields(name, layout)
  layout = checks.text(name, 1, layout)
  local at, big_endian, max_alignment = 1, false, 1
  return function()
    while at <= #layout do
      local option = sub(layout, at, at)
      local size = FIXED_SIZES[option]
      at = at + 1
      if DEFAULT_COUNTS[option] then size, at = read_count(layout, at, option) end
      if option == "!" then
        max_alignment = size
      elseif size then
        return option, size, big_endian, option == "c" and 1 or math.min(size, max_alignment)
      elseif option == ">" or option == "<" then
        big_endian = option == ">"
      elseif option ~= " " then
        checks.bad_argument(name, 1, "invalid format option '" .. option .. "'")
      end
    end
  end
end

local function padding(offset, alignment)
  return alignment > 1 and band(alignment - band(offset, alignment - 1), alignment - 1) or 0
end

local function pack_number(option, size, number)
  if option == "f" or option == "d" then return binary.from_float(number, size) end
  -- What C's conversion gives for a number that fits no 64-bit integer.
  if number ~= number or number < -2 ^ 63 then number = -2 ^ 63 elseif number >= 2 ^ 64 then number = 0 end
  return rep("\0", size - WORD_BYTES) .. binary.from_integer(math.modf(number), math.min(size, WORD_BYTES))
end

local function pack_field(option, size, big_endian, index, value)
  if option ~= "c" and option ~= "s" then
    local bytes = pack_number(option, size, checks.number("pack", index, value))
    return big_endian and bytes or reverse(bytes)
  end
  local text = checks.text("pack", index, value)
  if option == "s" then return text .. "\0" end
  if #text < size then checks.bad_argument("pack", index + 1, "string too short") end
  return size == 0 and text or sub(text, 1, size)
end

local function unpack_number(option, bytes)
  if option == "f" or option == "d" then return binary.to_float(bytes, 1, #bytes) end
  bytes = sub(bytes, -WORD_BYTES)
  return bytes == "" and 0 or binary.to_integer(bytes, 1, #bytes, SIGNED[option])
end

local struct = {}

function struct.pack(layout, ...)
  local values, used, parts, offset = {...}, 0, {}, 0
  for option, size, big_endian, alignment in fields("pack", layout) do
    local bytes = "\0"
    if option ~= "x" then
      used = used + 1
      bytes = rep("\0", padding(offset, alignment))
        .. pack_field(option, size, big_endian, used + 1, values[used])
    end
    parts[#parts + 1], offset = bytes, offset + #bytes
  end
  return table.concat(parts)
end

-- Returns the values, and then the position after the last byte read.
function struct.unpack(layout, data, start)
  data = checks.text("unpack", 2, data)
  local values, offset = {}, start == nil and 0 or checks.integer("unpack", 3, start) - 1
  if not (offset >= 0) then checks.bad_argument("unpack", 3, "offset must be 1 or greater") end
  for option, size, big_endian, alignment in fields("unpack", layout) do
    offset = offset + padding(offset, alignment)
    if option == "c" and size == 0 then
      size = math.modf(tonumber((table.remove(values))) or checks.fail("format 'c0' needs a previous size"))
    elseif option == "s" and offset <= #data then
      size = (string.find(data, "\0", offset + 1, true) or checks.fail("unfinished string in data")) - offset
    end
    if not (size >= 0 and offset + size <= #data) then
      checks.bad_argument("unpack", 2, "data string too short")
    end
    local bytes = sub(data, offset + 1, offset + size)
    if option == "c" or option == "s" then
      values[#values + 1] = option == "s" and sub(bytes, 1, -2) or bytes
    elseif option ~= "x" then
      values[#values + 1] = unpack_number(option, big_endian and bytes or reverse(bytes))
    end
    offset = offset + size
  end
  values[#values + 1] = offset + 1
  return unpack(values)
end

function struct.size(layout)
  local total = 0
  for option, size, _, alignment in fields("size", layout) do
    if option == "s" or (option == "c" and size == 0) then
      checks.bad_argument("size", 1, "option '" .. (option == "s" and "s" or "c0") .. "' has no fixed size")
    end
    total = total + padding(total, alignment) + size
  end
  return total
end

return struct
