-- Takes one step through a tag's index. Returns the next cursor, the number of
-- unexpired rows, whether rows may be missing, and then the keys.
--
-- Own keys: the stamp and the index.

local STAMP, MEMBERS = KEYS[FIRST_OWN_KEY + 1], KEYS[FIRST_OWN_KEY + 2]
local cursor, count, time = arg(), arg(), number_arg()

local h = read_head()
local marked = (tonumber(redis.call('ZSCORE', MEMBERS, LOST_UNTIL)) or 0) > time
local lost = h and is_stamped(h, STAMP) and (marked or redis.call('ZCARD', MEMBERS) == 0)
local rows = redis.call('ZCOUNT', MEMBERS, '(' .. int(time), '+inf') - (marked and 1 or 0)

local page = redis.call('ZSCAN', MEMBERS, cursor, 'COUNT', count)
local reply = { page[1], int(rows), lost and '1' or '0' }
for i = 1, #page[2], 2 do
  if page[2][i] ~= LOST_UNTIL then reply[#reply + 1] = page[2][i] end
end
return reply
