-- Read-only tables. Stock Lua has none, so scripts get empty stand-ins that forward reads, and
-- stdlib.lua teaches the raw accessors about them.
local import = ...
local checks = import("checks")

local readonly = {contents = setmetatable({}, {__mode = "k"})}

function readonly.refuse_write()
  checks.fail("Attempt to modify a readonly table")
end

-- `shown_metatable` is what getmetatable() answers.
function readonly.view(contents, shown_metatable)
  local view = setmetatable({}, {
    __index = contents,
    __newindex = readonly.refuse_write,
    __metatable = shown_metatable or false,
  })
  readonly.contents[view] = contents
  return view
end

-- A view in which reading a missing name is an error, unless `provide(name)` has a value for it.
function readonly.strict_view(contents, provide)
  setmetatable(contents, {__index = function(_, name)
    local value = provide and provide(name)
    if not value then
      checks.fail("Script attempted to access nonexistent global variable '%s'", tostring(name))
    end
    contents[name] = value
    return value
  end})
  local shown = {}
  shown.__index = readonly.view(contents, readonly.view(shown))
  return shown.__index
end

return readonly
