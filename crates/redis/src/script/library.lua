-- Builds all that a script can see, from Lua's own library and the functions that Rust gives.
--
-- The time limit is checked between Lua's instructions, never inside a function written in C. So
-- each of those that could run for long is wrapped here, replaced from Rust, or left out.

local given, caught, next_match = ...
local error, pcall, tonumber, tostring, type, unpack = error, pcall, tonumber, tostring, type, unpack
local insert, remove, sort, rep = table.insert, table.remove, table.sort, string.rep

-- No table that fits in memory is longer, but one with holes can claim to be.
local LONGEST = 2 ^ 23

local function check_position(position)
  position = tonumber(position)
  if position and not (-LONGEST <= position and position <= LONGEST) then
    error("position out of bounds", 3)
  end
end

local function length(list)
  return type(list) == "table" and #list or nil
end

function table.insert(list, ...)
  if select("#", ...) > 1 then
    check_position((...))
    check_position(length(list))
  end
  insert(list, ...)
end

function table.remove(list, ...)
  check_position(length(list))
  return remove(list, ...)
end

function table.sort(list, is_before)
  sort(list, function(one, other)
    if is_before then
      return (is_before(one, other))
    end
    return one < other
  end)
end

function string.rep(text, count)
  return text == "" and "" or rep(text, count)
end

function string.gmatch(text, pattern)
  local position = 0
  local function advance(next_position, ...)
    position = next_position
    return ...
  end
  return function()
    if position then
      return advance(next_match(text, pattern, position))
    end
  end
end

string.gfind = string.gmatch
-- Lua would call a metamethod of strings inside the hook that raised an error, where no limit applies.
getmetatable("").__metatable = false
string.dump, table.foreach, table.foreachi = nil, nil, nil

-- Lua's own overflows, and crashes, on a very wide range.
function given.unpack(list, first, last)
  check_position(first)
  check_position(last or length(list))
  return unpack(list, first, last)
end

-- `caught` raises again an error that comes from a limit, so that no script can outlive one.
local function settle(handler, succeeded, ...)
  if succeeded then
    return true, ...
  elseif not handler then
    local problem = caught((...))
    local text = type(problem) == "table" and rawget(problem, "err")
    return false, type(text) == "string" and text or problem
  end
  local handled, result = pcall(handler, caught((...)))
  return false, handled and result or caught(result)
end

function given.pcall(...)
  return settle(nil, pcall(...))
end

-- Lua's own would call the handler inside the hook that raised the error, where no limit applies.
function given.xpcall(body, handler)
  return settle(handler, pcall(body))
end

for _, name in ipairs({
  "_VERSION", "assert", "collectgarbage", "error", "gcinfo", "getmetatable", "ipairs", "math",
  "next", "pairs", "rawequal", "rawget", "rawset", "select", "setmetatable", "string", "table",
  "tonumber", "tostring", "type",
}) do
  given[name] = _G[name]
end

setmetatable(given, {
  __index = function(_, name)
    error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
  end,
})
given._G = setmetatable({}, {
  __index = given,
  __newindex = function()
    error("Attempt to modify a readonly table", 2)
  end,
  __metatable = false,
})
return given._G
