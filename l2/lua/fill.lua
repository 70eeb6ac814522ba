-- Stores loaded values, but for those that an invalidation or a later load overtook,
-- and releases their fill locks. Returns for each the status, sequence and write number.

local h = read_head()
local reply, accepted, locks, writers = {}, {}, {}, {}
-- The loads that this run will store, by key, since a key may come twice.
local latest = {}

local function judge(e, epoch, seq, packed)
  if not h or h.epoch ~= epoch then return 'moved' end
  local refusal = overtaken(h, seq, packed)
  if refusal then return refusal end
  local earlier = latest[e.key]
  if earlier then return earlier.began >= e.began and 'outrun' end
  local current = read_header(h, e.key)
  if current and current.writer == e.writer then return 'stored', current end
  return current and current.began >= e.began and 'outrun'
end

local last = FIRST_OWN_KEY
for a = 0, #ARGV - 1, 11 do
  local keys, name, ttl, grace, indexed, writer, epoch, seq, began, packed, body = unpack(ARGV, a + 1, a + 11)
  local at = #reply
  local e = {
    first = last + 1, last = last + keys, key = KEYS[last + 2], name = name, ttl = ttl + 0, grace = grace + 0,
    indexed = indexed == '1', writer = writer, began = began + 0, body = body, at = at,
  }
  last = e.last
  local status, stored = judge(e, epoch, seq + 0, packed)
  reply[at + 1], reply[at + 2], reply[at + 3] = status or 'stored', stored and int(stored.seq) or '0', stored and int(stored.write) or '0'
  if not status then
    latest[e.key] = e
    accepted[#accepted + 1] = e
  end
  locks[#locks + 1], writers[#writers + 1] = KEYS[e.first], writer
end

local function read_stamps()
  local keys = {}
  for _, fill in ipairs(accepted) do
    for i = fill.first + 3, fill.last, 2 do keys[#keys + 1] = KEYS[i] end
  end
  if #keys < 2 or #keys > 4000 then return end
  for i, raw in ipairs(redis.call('MGET', unpack(keys))) do stamps[keys[i]] = raw or '' end
end

if #accepted > 0 then
  read_stamps()
  local before, seq = take_writes(h, #accepted), int(h.seq)
  for i, e in ipairs(accepted) do
    put(h, e, before + i, e.began, e.writer, e.body)
    reply[e.at + 2], reply[e.at + 3] = seq, int(before + i)
  end
end

-- Releasing comes last: with memory full, a fill must fail on its first write.
local held = {}
for i, lock in ipairs(redis.call('MGET', unpack(locks))) do
  if lock and string.sub(lock, 1, #writers[i]) == writers[i] then held[#held + 1] = locks[i] end
end
if #held > 0 then redis.call('DEL', unpack(held)) end
return reply
