-- Extends a fill lock for its holder or, with a ttl of 0, releases it. With a mark,
-- the holder's name gets that at its end.

local LOCK, holder, mark, ttl = KEYS[#KEYS], ARGV[1], ARGV[2], ARGV[3]

local lock = redis.call('GET', LOCK) or ''
if string.sub(lock, 1, #holder) ~= holder then return { 'done' } end
if ttl == '0' then
  redis.call('DEL', LOCK)
elseif mark ~= '' and string.sub(lock, #holder + 1, #holder + 1) == ' ' then
  redis.call('SET', LOCK, holder .. mark .. string.sub(lock, #holder + 1), 'PX', ttl)
else
  redis.call('PEXPIRE', LOCK, ttl)
end
return { 'done' }
