-- Makes the stamps of a derived entry's inputs in one partition, unless one was
-- invalidated since it was known good. Returns a fill's status, and the sequence.
--
-- Own keys: a stamp and an index per tag, then the other stamps. After the number of
-- tags come pairs of a sequence and packed names.

local epoch, ttl, tags = arg(), number_arg(), number_arg()

local h = read_head()
if not h or h.epoch ~= epoch then return { 'moved', '0' } end
while taken < #ARGV do
  local seq = number_arg()
  local refusal = overtaken(h, seq, arg())
  if refusal then return { refusal, '0' } end
end

local from = stamped_from(h)
redis.call('SET', STAMPED, stamped_record(h, from or int(h.seq)), 'KEEPTTL')
outlive(STAMPED, ttl)
local last_tag_key = FIRST_OWN_KEY + 2 * tags
for i = FIRST_OWN_KEY + 1, last_tag_key, 2 do
  local members, left = KEYS[i + 1], keep_stamp(h, KEYS[i], ttl)
  if not left then redis.call('UNLINK', members) end
  if redis.call('ZCARD', members) == 0 then redis.call('ZADD', members, left and int(now() + left) or '0', LOST_UNTIL) end
  redis.call('PEXPIRE', members, int(lasts[KEYS[i]]))
end
for i = last_tag_key + 1, #KEYS - 1 do keep_stamp(h, KEYS[i], ttl) end
return { 'stored', int(h.seq) }
