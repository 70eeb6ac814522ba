-- Extends the fill lock for its holder or, with a ttl of 0, releases it.

local holder, ttl = arg(), arg()

if ttl == '0' then
  release(holder)
elseif string.sub(redis.call('GET', LOCK) or '', 1, #holder) == holder then
  redis.call('PEXPIRE', LOCK, ttl)
end
return { 'done' }
