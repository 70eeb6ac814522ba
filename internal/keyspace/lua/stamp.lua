-- Shared by the scripts that make stamps.

-- Returns the key's PTTL from before, and from now on. A little more than ttl spares
-- the writes that follow an extension of their own.
local function outlive(key, ttl)
  local left = redis.call('PTTL', key)
  if left >= ttl then return left, left end
  ttl = ttl + math.floor(ttl / 16)
  redis.call('PEXPIRE', key, int(ttl))
  return left, ttl
end

-- What a run has read of its stamps, if it reads them all at once.
local stamps = {}

-- A stamp that is ahead of the head, or that Go cannot read, would fail every new entry.
local function is_stamped(h, stamp)
  local epoch, born, soft, at = string.match(stamps[stamp] or redis.call('GET', stamp) or '', '^(%x+) (%d+) (%d+) (%d+)$')
  return epoch == h.epoch and math.max(tonumber(born), tonumber(soft)) <= h.seq and #at <= 18
end

-- How long each stamp lasts that this run has kept.
local lasts = {}

local function is_kept(stamp, ttl) return (lasts[stamp] or -1) >= ttl end

-- Returns how long the stamp had left, or nil if it had to be born.
local function keep_stamp(h, stamp, ttl)
  local left = nil
  if is_stamped(h, stamp) then
    left, ttl = outlive(stamp, ttl)
  else
    stamps[stamp] = h.epoch .. ' ' .. int(h.seq) .. ' 0 0'
    redis.call('SET', stamp, stamps[stamp], 'PX', int(ttl))
  end
  lasts[stamp] = ttl
  return left
end

-- A tag's index lives as long as its stamp, so a stamp without one shows an eviction.
-- The new index then has this row, until the lost ones would have expired.
local LOST_UNTIL = ''
