#!lua name=stock

-- Load this with:   redis-cli -x PLUGIN LOAD REPLACE < stock.lua
-- or at the start:  moonsett --plugin-load stock.lua

---@param keys string[]
---@param args string[]
---@return integer|table
local function take(keys, args)
  local left = redis.call('decrby', keys[1], args[1])
  if left < 0 then
    return redis.error_reply('SOLDOUT not enough in stock') -- which undoes the DECRBY
  end
  return left
end

redis.register_command{
  name = 'STOCK.TAKE', arity = 3, first_key = 1, last_key = 1, flags = {'write'},
  syntax = 'key count', summary = 'Takes from a stock, unless there is too little.',
  callback = take,
}
