-- Runs the case in ARGV[1] and describes all that it returns, or its error.
local function show(v)
  if v == cjson.null then return 'null' end
  if type(v) == 'string' then return "'" .. v .. "'" end
  if type(v) == 'number' then
    if v ~= v then return 'nan' end
    if v == 1/0 then return 'inf' end
    if v == -1/0 then return '-inf' end
    return string.format('%.17g', v)
  end
  if type(v) == 'boolean' then return tostring(v) end
  if type(v) ~= 'table' then return type(v) end
  local items = {}
  for key, value in pairs(v) do items[#items + 1] = show(key) .. '=' .. show(value) end
  table.sort(items)
  return '{' .. table.concat(items, ' ') .. '}'
end

local function describe(ok, ...)
  if not ok then return 'error: ' .. tostring((...)) end
  local values = {...}
  for i = 1, select('#', ...) do values[i] = show(values[i]) end
  return table.concat(values, ', ')
end

local source = ARGV[1]
local case = loadstring('return ' .. source, '=case') or assert(loadstring(source, '=case'))
return describe(pcall(case))
