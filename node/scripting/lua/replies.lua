-- Writes a table that a script returned as RESP. Doing it here, with raw reads, means that no metamethod
-- runs, and that a vast or circular table meets the same time and memory limits as the script.
local _, host = ...
local type, rawget, next, format, gsub = type, rawget, next, string.format, string.gsub

local MAX_DEPTH = 1000

local parts, size, resp3
local write

local function emit(text)
  size = size + 1
  parts[size] = text
end

local function field(source, name, kind)
  local value = rawget(source, name)
  return type(value) == kind and value
end

local function one_line(text)
  return (gsub(text, "[\r\n]", " "))
end

local function write_bulk(text)
  emit(format("$%d\r\n", #text) .. text .. "\r\n")
end

local function write_line_or_bulk(marker, text)
  if resp3 then emit(marker .. text .. "\r\n") else write_bulk(text) end
end

local function write_verbatim(verbatim)
  local kind, text = field(verbatim, "format", "string"), field(verbatim, "string", "string")
  if not (kind and text) then return false end
  if resp3 then
    emit(format("=%d\r\n", #text + 4) .. string.sub(kind .. "   ", 1, 3) .. ":" .. text .. "\r\n")
  else
    write_bulk(text)
  end
  return true
end

local function write_members(members, is_map, depth)
  emit("")
  local header_at, count = size, 0
  for key, value in next, members do
    write(key, depth)
    if is_map then write(value, depth) end
    count = count + 1
  end
  local marker = resp3 and (is_map and "%" or "~") or "*"
  parts[header_at] = format("%s%d\r\n", marker, (is_map and not resp3) and 2 * count or count)
end

local function write_array(items, depth)
  emit("")
  local header_at, count = size, 0
  for index, item in ipairs(items) do
    write(item, depth)
    count = index
  end
  parts[header_at] = format("*%d\r\n", count)
end

-- A field with one of these names makes the table something other than an array. The first that fits wins.
local function write_tagged(source, depth)
  if field(source, "err", "string") then
    emit("-" .. one_line(source.err) .. "\r\n")
  elseif field(source, "ok", "string") then
    emit("+" .. one_line(source.ok) .. "\r\n")
  elseif field(source, "double", "number") then
    write_line_or_bulk(",", host.guarded(host.format_double, format("%.17g", source.double)))
  elseif field(source, "big_number", "string") then
    write_line_or_bulk("(", one_line(source.big_number))
  elseif field(source, "verbatim_string", "table") and write_verbatim(source.verbatim_string) then
    return true
  elseif field(source, "map", "table") then
    write_members(source.map, true, depth)
  elseif field(source, "set", "table") then
    write_members(source.set, false, depth)
  else
    return false
  end
  return true
end

function write(value, depth)
  local kind = type(value)
  if kind == "string" then
    write_bulk(value)
  elseif kind == "number" then
    emit(format(":%d\r\n", value))
  elseif kind == "table" and depth >= MAX_DEPTH then
    emit("-ERR reached lua stack limit\r\n")
  elseif kind == "table" then
    if not write_tagged(value, depth + 1) then write_array(value, depth + 1) end
  elseif kind == "boolean" and host.script_protocol == 3 then
    emit(resp3 and (value and "#t\r\n" or "#f\r\n") or (value and ":1\r\n" or ":0\r\n"))
  elseif value == true then
    emit(":1\r\n")
  else
    emit(resp3 and "_\r\n" or "$-1\r\n")
  end
end

local replies = {}

function replies.encode(value, client_protocol)
  parts, size, resp3 = {}, 0, client_protocol == 3
  write(value, 0)
  local encoded = table.concat(parts)
  parts = nil
  return encoded
end

-- Free what an `encode` that was cut short had written.
function replies.discard()
  parts = nil
end

return replies
