-- Shared by the scripts that invalidate.

local max_tombstones, log_half = number_arg(), number_arg()
local strict = string.sub(settings, -6) == 'strict'

local function add_tombstones(h, packed)
  local seq = int(h.seq)
  local members = { '-1', SENTINEL }
  for i = 1, #packed, NAME_BYTES do
    members[#members + 1] = seq
    members[#members + 1] = string.sub(packed, i, i + NAME_BYTES - 1)
  end
  if not redis.call('ZSCORE', TOMBS, SENTINEL) then h.floor = math.max(h.floor, h.seq - 1) end
  redis.call('ZADD', TOMBS, unpack(members))

  local excess = redis.call('ZCARD', TOMBS) - 1 - max_tombstones
  if excess > 0 then
    h.floor = math.max(h.floor, tonumber(redis.call('ZRANGE', TOMBS, excess, excess, 'WITHSCORES')[2]))
    redis.call('ZREMRANGEBYRANK', TOMBS, 1, excess)
  end
end

-- The log is bounded by bytes: when a half fills, the half before it goes.
local function append(h, payload)
  local millis = now()
  -- A Set that may have begun before this must conflict, so a coarse time is rounded up.
  local micros = no_time and 999 or now_us() - millis * 1000
  local entry = { LOG, int(h.seq) .. '-1', 'e', h.epoch, 't', int(millis), 'u', int(micros), 'c', payload }
  -- A log that is ahead of its head is from another history.
  if type(redis.pcall('XADD', unpack(entry))) ~= 'string' then
    redis.call('UNLINK', LOG)
    redis.call('XADD', unpack(entry))
  end
  h.log_bytes = h.log_bytes + #payload + 64
  if h.log_bytes > log_half then
    redis.call('XTRIM', LOG, 'MINID', int(h.log_cut) .. '-2')
    h.log_cut, h.log_bytes = h.seq, 0
  end
end

-- Set by a commit that must deal with the stamps of its keys.
local stamping = nil

-- Advances the head, writes the tombstones and appends to the log.
local function commit(h, packed, payload)
  stamping = stamped_from(h)
  h.seq = h.seq + 1
  add_tombstones(h, packed)
  append(h, payload)
end

-- What every committing script returns. seq is that of its event, or 0.
local function outcome(h, status, seq, write, time)
  save_head(h)
  if stamping then redis.call('SET', STAMPED, stamped_record(h, stamping), 'KEEPTTL') end
  local reply = { status, h.raw, int(seq), int(write), time or '0' }
  if strict and seq > 0 then
    for _, field in ipairs(redis.call('HGETALL', LEASES)) do reply[#reply + 1] = field end
  end
  return reply
end
