-- Stores loaded values, but for those that an invalidation or a later load overtook,
-- and releases their fill locks. Returns for each the status, sequence and write number.

local h = read_head()
local reply, accepted, locks, writers = {}, {}, {}, {}
-- The loads that this run will store, by key, since a key may come twice.
local latest = {}

local function judge(e, writer, epoch, seq, began, packed)
  if not h or h.epoch ~= epoch then return 'moved' end
  local refusal = overtaken(h, seq, packed)
  if refusal then return refusal end
  local current = latest[e.key] or read_header(h, e.key)
  if current and current.writer == writer then return 'stored', current end
  if current and current.began >= began then return 'outrun' end
end

local last = FIRST_OWN_KEY
while taken < #ARGV do
  local first = last + 1
  last = last + number_arg()
  local e = entry_args(first, last)
  local writer, epoch, seq, began, packed, body = arg(), arg(), number_arg(), number_arg(), arg(), arg()
  local status, stored = judge(e, writer, epoch, seq, began, packed)
  local at = #reply
  reply[at + 1], reply[at + 2], reply[at + 3] = status or 'stored', stored and int(stored.seq) or '0', stored and int(stored.write) or '0'
  if not status then
    latest[e.key] = { began = began }
    accepted[#accepted + 1] = { e, began, writer, body, at }
  end
  locks[#locks + 1], writers[#writers + 1] = KEYS[first], writer
end

if #accepted > 0 then
  local before, seq = take_writes(h, #accepted), int(h.seq)
  for i, fill in ipairs(accepted) do
    local e, began, writer, body, at = unpack(fill)
    put(h, e, before + i, began, writer, body)
    reply[at + 2], reply[at + 3] = seq, int(before + i)
  end
end

-- Releasing comes last: with memory full, a fill must fail on its first write.
local held = {}
for i, lock in ipairs(redis.call('MGET', unpack(locks))) do
  if lock and string.sub(lock, 1, #writers[i]) == writers[i] then held[#held + 1] = locks[i] end
end
if #held > 0 then redis.call('DEL', unpack(held)) end
return reply
