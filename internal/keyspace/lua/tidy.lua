-- Expires the given rows of an index if their entries are gone, so that the next write
-- prunes them. Unless all were there, it returns a sample of rows to try next.
--
-- Own keys: the index, then an entry for each name that follows the arguments.

local MEMBERS, STRETCHES = KEYS[FIRST_OWN_KEY + 1], 16
local rows, random = number_arg(), number_arg()

local wanted = #ARGV == taken
for i = FIRST_OWN_KEY + 2, #KEYS do
  local name = arg()
  -- Unlike a read, PTTL does not count as a use of the entry.
  if redis.call('PTTL', KEYS[i]) == -2 and redis.call('ZSCORE', MEMBERS, name) then
    redis.call('ZADD', MEMBERS, '0', name)
    wanted = true
  end
end

local sample, size = {}, redis.call('ZCARD', MEMBERS)
if not wanted or rows == 0 or size < STRETCHES then return sample end
local stride = math.floor(size / STRETCHES)
for i = 1, STRETCHES do
  local first = (random + i * stride) % size
  for _, name in ipairs(redis.call('ZRANGE', MEMBERS, int(first), int(first + math.min(rows / STRETCHES, stride) - 1))) do
    if name ~= LOST_UNTIL then sample[#sample + 1] = name end
  end
end
return sample
