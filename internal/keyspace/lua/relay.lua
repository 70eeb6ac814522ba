if ARGV[1] ~= 'mget' then return redis.call(ARGV[1], KEYS[2], unpack(ARGV, 2)) end
local values = {}
for i = 2, #KEYS, 1000 do
  for _, value in ipairs(redis.call('MGET', unpack(KEYS, i, math.min(i + 999, #KEYS)))) do values[#values + 1] = value end
end
return values
