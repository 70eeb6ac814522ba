-- Takes fill locks. Returns for each the status, and the head if it is held or the
-- holder if it is busy. A lock is "<holder> <epoch> <sequence>".
--
-- Own keys: each lock and its entry.

local h = read_head()
local position, locks = nil, {}
for i = FIRST_OWN_KEY + 1, #KEYS, 2 do locks[#locks + 1] = KEYS[i] end
local held = {}
for i, value in ipairs(redis.call('MGET', unpack(locks))) do held[locks[i]] = value end

local function lock(key, entry, holder, epoch, seen, packed, ttl, force)
  if not h or h.epoch ~= epoch then return 'changed', '' end
  if force ~= '1' then
    local current = read_header(h, entry)
    if current and current.write ~= tonumber(seen) then return 'changed', '' end

    -- A lock is void once its holder's fill is sure to be refused. A late one is
    -- not, since the holder can check the events that it has applied.
    local other, other_epoch, other_seq = string.match(held[key] or '', '^(%x+) (%x+) (%d+)$')
    if other and other ~= holder and other_epoch == h.epoch and overtaken(h, tonumber(other_seq), packed) ~= 'refused' then
      return 'busy', other
    end
  end

  if not position then
    position = ' ' .. h.epoch .. ' ' .. int(h.seq)
    -- The new number orders these loads after all that began before them.
    h.writes = h.writes + 1
    save_head(h)
  end
  held[key] = holder .. position
  redis.call('SET', key, held[key], 'PX', ttl)
  return 'held', h.raw
end

local reply = {}
for i = 0, #ARGV / 6 - 1 do
  local key = FIRST_OWN_KEY + 2 * i + 1
  reply[2 * i + 1], reply[2 * i + 2] = lock(KEYS[key], KEYS[key + 1], unpack(ARGV, 6 * i + 1, 6 * i + 6))
end
return reply
