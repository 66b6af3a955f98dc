-- The `bit` library, with LuaBitOp's interface: operations on 32 bits that give signed results.
local import = ...
local checks, floor, select = import("checks"), math.floor, select

local WORD, SIGN = 2 ^ 32, 2 ^ 31
local ROUNDER = 2 ^ 52 + 2 ^ 51 -- Adding it leaves a double no room for a fraction.

local NIBBLE_AND = {}
for pair = 0, 255 do
  local left, right, both = floor(pair / 16), pair % 16, 0
  for place = 0, 3 do
    both = both + floor(left / 2 ^ place) % 2 * (floor(right / 2 ^ place) % 2) * 2 ^ place
  end
  NIBBLE_AND[pair + 1] = both
end

local function unsigned(name, index, value)
  local word = (checks.number(name, index, value) + ROUNDER - ROUNDER) % WORD
  return word == word and word or 0
end

local function signed(word)
  return word >= SIGN and word - WORD or word
end

local function both_set(left, right)
  local result, place = 0, 1
  while left > 0 and right > 0 do
    local left_nibble, right_nibble = left % 16, right % 16
    result = result + NIBBLE_AND[left_nibble * 16 + right_nibble + 1] * place
    left, right, place = (left - left_nibble) / 16, (right - right_nibble) / 16, place * 16
  end
  return result
end

local function shift_left(word, count)
  return word % 2 ^ (32 - count) * 2 ^ count
end

local function rotate_left(word, count)
  return shift_left(word, count) + floor(word / 2 ^ (32 - count))
end

local bit = {}

for name, combine in pairs({
  band = both_set,
  bor = function(left, right) return left + right - both_set(left, right) end,
  bxor = function(left, right) return left + right - 2 * both_set(left, right) end,
}) do
  bit[name] = function(...)
    local word = unsigned(name, 1, (...))
    for index = 2, select("#", ...) do word = combine(word, unsigned(name, index, (select(index, ...)))) end
    return signed(word)
  end
end

for name, move in pairs({
  lshift = shift_left,
  rshift = function(word, count) return floor(word / 2 ^ count) end,
  arshift = function(word, count) return floor(signed(word) / 2 ^ count) end,
  rol = rotate_left,
  ror = function(word, count) return rotate_left(word, 32 - count) end,
}) do
  bit[name] = function(value, count)
    return signed(move(unsigned(name, 1, value), unsigned(name, 2, count) % 32))
  end
end

function bit.tobit(value)
  return signed(unsigned("tobit", 1, value))
end

function bit.bnot(value)
  return -1 - signed(unsigned("bnot", 1, value))
end

function bit.bswap(value)
  local word, swapped = unsigned("bswap", 1, value), 0
  for _ = 1, 4 do word, swapped = floor(word / 256), swapped * 256 + word % 256 end
  return signed(swapped)
end

-- A negative number of digits asks for capitals.
function bit.tohex(value, digits)
  local word = unsigned("tohex", 1, value)
  digits = digits == nil and 8 or signed(unsigned("tohex", 2, digits))
  return string.sub(string.format(digits < 0 and "%08X" or "%08x", word), 9 - math.min(math.abs(digits), 8))
end

return bit
