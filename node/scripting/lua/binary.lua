-- Numbers as big-endian bytes, for struct and cmsgpack. Lua 5.1 has only doubles, so this is arithmetic.
local floor, ldexp, byte, char, huge = math.floor, math.ldexp, string.byte, string.char, math.huge

local FRACTION_BITS = {[4] = 23, [8] = 52}

local binary = {}

-- The low `size` bytes of a whole number in two's complement.
function binary.from_integer(number, size)
  local bytes = {}
  for index = size, 1, -1 do
    local rest = floor(number / 256)
    bytes[index], number = number - rest * 256, rest
  end
  return char(unpack(bytes))
end

-- Up to eight bytes starting at `at`. The two halves are exact, so a long number is rounded only once.
function binary.to_integer(data, at, size, signed)
  local last = at + size - 1
  local high, low, scale = (signed and byte(data, at) >= 128) and -1 or 0, 0, 1
  for index = at, last - 4 do high = high * 256 + byte(data, index) end
  for index = size > 4 and last - 3 or at, last do low, scale = low * 256 + byte(data, index), scale * 256 end
  return high * scale + low
end

local function round_half_to_even(number)
  local whole = floor(number)
  local excess = number - whole
  return (excess > 0.5 or (excess == 0.5 and whole % 2 == 1)) and whole + 1 or whole
end

local function layout(size)
  local fraction_bits = FRACTION_BITS[size]
  local top_exponent = 2 ^ (8 * size - 1 - fraction_bits) - 1
  return fraction_bits, top_exponent, (top_exponent - 1) / 2
end

local function exponent_and_fraction(magnitude, size)
  local fraction_bits, top_exponent, bias = layout(size)
  local one = 2 ^ fraction_bits
  if magnitude ~= magnitude then return top_exponent, one / 2 end
  if magnitude == huge then return top_exponent, 0 end
  if magnitude == 0 then return 0, 0 end
  local exponent = math.max(select(2, math.frexp(magnitude)) - 1 + bias, 1)
  local significand = round_half_to_even(ldexp(magnitude, fraction_bits + bias - exponent))
  -- Below `one` the number is subnormal, and at twice `one` rounding has carried.
  exponent = exponent - 1 + floor(significand / one)
  if exponent >= top_exponent then return top_exponent, 0 end
  return exponent, significand % one
end

-- IEEE 754, in four bytes or eight.
function binary.from_float(number, size)
  local fraction_bits, top_exponent = layout(size)
  local exponent, fraction = exponent_and_fraction(math.abs(number), size)
  if number < 0 or 1 / number < 0 then exponent = exponent + top_exponent + 1 end
  local tail_bits = 8 * size - 16
  local head = ldexp(exponent, fraction_bits - tail_bits) + floor(ldexp(fraction, -tail_bits))
  return binary.from_integer(head, 2) .. binary.from_integer(fraction, size - 2)
end

function binary.to_float(data, at, size)
  local fraction_bits, top_exponent, bias = layout(size)
  local head, head_scale = binary.to_integer(data, at, 2), 2 ^ (fraction_bits - 8 * size + 16)
  local exponent = floor(head % 0x8000 / head_scale)
  local fraction = head % head_scale * 256 ^ (size - 2) + binary.to_integer(data, at + 2, size - 2)
  local magnitude
  if exponent == top_exponent then
    magnitude = fraction == 0 and huge or tonumber("nan")
  else
    local significand = exponent > 0 and fraction + 2 ^ fraction_bits or fraction
    magnitude = ldexp(significand, math.max(exponent, 1) - bias - fraction_bits)
  end
  return head >= 0x8000 and -magnitude or magnitude
end

return binary
