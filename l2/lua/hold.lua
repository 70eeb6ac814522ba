-- Extends the fill lock for its holder or, with a ttl of 0, releases it. With a
-- mark, the holder's name gets that at its end.

local holder, mark, ttl = arg(), arg(), arg()

local lock = redis.call('GET', LOCK) or ''
if ttl == '0' then
  release(holder)
elseif mark ~= '' and string.sub(lock, 1, #holder + 1) == holder .. ' ' then
  redis.call('SET', LOCK, holder .. mark .. string.sub(lock, #holder + 1), 'PX', ttl)
elseif string.sub(lock, 1, #holder) == holder then
  redis.call('PEXPIRE', LOCK, ttl)
end
return { 'done' }
