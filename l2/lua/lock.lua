-- Takes the fill lock. Returns the status, and the head if it is held or the holder if busy.

local holder, epoch, seen, packed, ttl, force = arg(), arg(), number_arg(), arg(), arg(), arg() == '1'

local h = read_head()
if not h or h.epoch ~= epoch then return { 'changed' } end

local current = read_header(h, ENTRY)
if current and current.write ~= seen and not force then return { 'changed' } end

-- A lock is void once its holder's fill is sure to be refused. A late one is
-- not, since the holder can vouch for the events that it has applied.
local other, other_epoch, other_seq = string.match(redis.call('GET', LOCK) or '', '^(%x+) (%x+) (%d+)$')
if other and other ~= holder and other_epoch == h.epoch and not force and overtaken(h, tonumber(other_seq), packed) ~= 'refused' then
  return { 'busy', other }
end

redis.call('SET', LOCK, holder .. ' ' .. h.epoch .. ' ' .. int(h.seq), 'PX', ttl)
-- The new number orders this load after all that began before it.
h.writes = h.writes + 1
save_head(h)
return { 'held', h.raw }
