-- Shared by every script: the partition's keys, and its head.

local HEAD, TOMBS, LOG, LEASES, OPS, TRASH, PROGRESS, SCRATCH = unpack(KEYS, 1, 8)
local FIRST_OWN_KEY = 8

local taken = 0
local function arg()
  taken = taken + 1
  return ARGV[taken]
end

local function number_arg() return tonumber(arg()) end

-- tostring would round to 14 digits.
local function int(n) return string.format('%d', n) end

-- Milliseconds and microseconds on Redis's clock. They measure lifetimes and
-- ages, and never order events.
local no_time, first_reading = false, nil

local function microseconds()
  local time = redis.pcall('TIME')
  if not time.err then return time[1] * 1000000 + time[2] end
  -- An expiry tells the time too, in whole milliseconds. With memory full, this
  -- write must not be a script's first.
  no_time = true
  redis.call('SET', SCRATCH, '', 'PX', 1000)
  local expiry = redis.pcall('PEXPIRETIME', SCRATCH)
  if type(expiry) ~= 'number' then error('scripts may call neither TIME nor PEXPIRETIME, so they have no clock') end
  return (expiry - 1000) * 1000
end

local function now_us()
  first_reading = first_reading or microseconds()
  return first_reading
end

local reading_ms = nil

local function now()
  reading_ms = reading_ms or math.floor(now_us() / 1000)
  return reading_ms
end

-- One string, so that MGET can read it and eviction takes all of it or none.
-- Returns nil for a head that is missing or damaged.
local function read_head()
  local raw = redis.call('GET', HEAD)
  if not raw then return nil end
  local epoch, seq, cleared, writes, stream, requests, floor, published, log_bytes, log_cut, replaced, server, settings =
    string.match(raw, '^1 ([0-9a-f]+) (%d+) (%d+) (%d+) (%x+) (%d+) (%d+) (%d+) (%d+) (%d+) (%x+) (%S+) (%S+)$')
  if not epoch then
    local format = string.match(raw, '^(%d+) ')
    if format and format ~= '1' then error('KNELL_FORMAT ' .. format .. ' ') end
    return nil
  end
  local h = {
    raw = raw, epoch = epoch, seq = tonumber(seq), cleared = tonumber(cleared), writes = tonumber(writes),
    stream = stream, requests = tonumber(requests), floor = tonumber(floor), published = tonumber(published),
    log_bytes = tonumber(log_bytes), log_cut = tonumber(log_cut), replaced = replaced, server = server, settings = settings,
  }
  -- Go must read the same head, and an entry's header must have room for its numbers.
  local sound = #epoch == 16 and epoch ~= '0000000000000000' and #stream == 16 and math.max(h.cleared, h.floor) <= h.seq
    and math.max(h.seq, h.writes) < 2 ^ 47 and math.max(h.requests, h.published, h.log_bytes, h.log_cut) < 2 ^ 63
  return sound and h or nil
end

local function save_head(h)
  local raw = string.format('1 %s %d %d %d %s %d %d %d %d %d %s %s %s', h.epoch, h.seq, h.cleared, h.writes,
    h.stream, h.requests, h.floor, h.published, h.log_bytes, h.log_cut, h.replaced, h.server, h.settings)
  if raw ~= h.raw then
    redis.call('SET', HEAD, raw)
    h.raw = raw
  end
end

-- The tombstones are one sorted set from name to sequence. The sentinel shows
-- that it was not lost and made again.
local SENTINEL = '!'
local NAME_BYTES = 9

-- Returns the newest tombstone of the packed names, or 0, and the sequence that
-- the tombstones reach back to.
local function tombstone(h, packed)
  local names = { SENTINEL }
  for i = 1, #packed, NAME_BYTES do names[#names + 1] = string.sub(packed, i, i + NAME_BYTES - 1) end
  local scores, newest = redis.call('ZMSCORE', TOMBS, unpack(names)), 0
  for i = 2, #names do
    if scores[i] then newest = math.max(newest, tonumber(scores[i])) end
  end
  return newest, scores[1] and h.floor or h.seq
end

-- Returns 'refused' if any of the packed names was invalidated after seq (guard 2),
-- and 'late' if the tombstones no longer reach back that far (guard 3).
local function overtaken(h, seq, packed)
  if seq == h.seq then return false end
  local newest, floor = tombstone(h, packed)
  if newest > seq then return 'refused' end
  if seq < h.cleared or seq > h.seq then return 'refused' end
  if seq < floor then return 'late' end
  return false
end

-- An entry starts with a header of fixed width: format, state, then epoch,
-- sequence, write, began, fresh, dead and writer in hexadecimal.
local HEADER_BYTES, STATE_AT, FRESH_AT = 94, 1, 54

-- Returns nil unless the key holds an entry of the head's epoch.
local function read_header(h, key)
  local raw = redis.call('GETRANGE', key, 0, HEADER_BYTES - 1)
  if #raw < HEADER_BYTES or not string.match(raw, '^1[fx]%x+$') or string.sub(raw, 3, 18) ~= h.epoch then return nil end
  local function field(at) return tonumber(string.sub(raw, at + 1, at + 12), 16) end
  return { seq = field(18), write = field(30), began = field(42), fresh = field(54), dead = field(66), writer = string.sub(raw, 79) }
end
