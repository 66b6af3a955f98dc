-- redis.register_function, which a library calls while it loads.
local import, host = ...
local checks = import("checks")
local refuse, as_text = checks.refuse, checks.as_text

local registration = {is_open = false}

local function read_flags(list)
  if type(list) ~= "table" then
    refuse("flags argument to redis.register_function must be a table representing function flags")
  end
  local flags = {}
  for index, flag in ipairs(list) do flags[index] = as_text(flag) or refuse("unknown flag given") end
  return flags
end

local function read_named(arguments)
  if type(arguments) ~= "table" then
    refuse("calling redis.register_function with a single argument is only applicable to Lua table "
      .. "(representing named arguments).")
  end
  local named = {flags = {}}
  for key, value in pairs(arguments) do
    key = as_text(key) or refuse("named argument key given to redis.register_function is not a string")
    key = string.lower(key)
    if key == "function_name" or key == "description" then
      named[key] = as_text(value)
        or refuse(key .. " argument given to redis.register_function must be a string")
    elseif key == "callback" then
      named[key] = type(value) == "function" and value
        or refuse("callback argument given to redis.register_function must be a function")
    elseif key == "flags" then
      named[key] = read_flags(value)
    else
      refuse("unknown argument given to redis.register_function")
    end
  end
  if not named.function_name then refuse("redis.register_function must get a function name argument") end
  if not named.callback then refuse("redis.register_function must get a callback argument") end
  return named.function_name, named.callback, named.description, unpack(named.flags)
end

local function read_positional(name, callback)
  name = as_text(name) or refuse("first argument to redis.register_function must be a string")
  if type(callback) ~= "function" then
    refuse("second argument to redis.register_function must be a function")
  end
  return name, callback, nil
end

function registration.register_function(...)
  if not registration.is_open then
    refuse("redis.register_function can only be called on FUNCTION LOAD command")
  end
  local read = ({read_named, read_positional})[select("#", ...)]
    or refuse("wrong number of arguments to redis.register_function")
  local problem = host.guarded(host.register_function, read(...))
  if problem then error({err = problem}) end
end

return registration
