-- math.random as in Redis: POSIX's 48-bit generator, so that a seed gives the same numbers on any platform.
local import, host = ...
local checks, floor = import("checks"), math.floor

-- The state is kept as two 24-bit halves, whose products still fit a double exactly.
local HALF = 2 ^ 24
local FACTOR_HIGH, FACTOR_LOW, INCREMENT = 0x5DE, 0xECE66D, 0xB
local MAX_DRAW = 2 ^ 31 - 1
local high, low

local function randomseed(seed)
  local state = checks.integer("randomseed", 1, seed) % 2 ^ 32 * 2 ^ 16 + 0x330E
  if state ~= state then state = 0x330E end
  high, low = floor(state / HALF), state % HALF
end

local function random(...)
  local product = low * FACTOR_LOW + INCREMENT
  high, low = (high * FACTOR_LOW + low * FACTOR_HIGH + floor(product / HALF)) % HALF, product % HALF
  local fraction = (high * 2 ^ 7 + floor(low / 2 ^ 17)) % MAX_DRAW / MAX_DRAW
  local count = select("#", ...)
  if count == 0 then return fraction end
  if count > 2 then checks.fail("wrong number of arguments") end
  local least = count == 2 and checks.integer("random", 1, (...)) or 1
  local most = checks.integer("random", count, (select(count, ...)))
  if least > most then checks.bad_argument("random", count, "interval is empty") end
  return floor(fraction * (most - least + 1)) + least
end

randomseed(host.seed)
return {random = random, randomseed = randomseed}
