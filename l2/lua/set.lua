-- Invalidates a key and stores a value in its place, unless the key or a tag
-- was invalidated after the given position.
--
-- With an expected write number it is a compare-and-set, and a conflict changes
-- nothing. Without, a conflict still invalidates. Either way the caller may ask
-- to hear first when the conflict was committed. An empty body stores nothing.

local payload, key_tombstone, op = arg(), arg(), arg()
local epoch, seq, guarded, expected = arg(), number_arg(), arg(), number_arg()
local e = entry_args(FIRST_OWN_KEY + 1, #KEYS - 2)
local body, ask = arg(), arg() == '1'
local ENTRY, KEY_STAMP = e.key, KEYS[#KEYS - 1]

-- Returns when an event was committed, in microseconds, or nil if the log lacks it.
local function committed_at(h, event)
  local id = int(event) .. '-1'
  local row, entry = redis.call('XRANGE', LOG, id, id)[1], {}
  if not row then return nil end
  for i = 1, #row[2], 2 do entry[row[2][i]] = row[2][i + 1] end
  return entry.e == h.epoch and tonumber(entry.t) and entry.t * 1000 + (tonumber(entry.u) or 999)
end

-- Tried before open_head lifts the memory limit, which a value must respect.
local room = body == '' or type(redis.pcall('SET', SCRATCH, '', 'PX', 1000).ok) == 'string'

local h = open_head()
local current = read_header(h, ENTRY)

-- The operation's own tombstone shows that this is its second run.
local first_run = redis.call('ZSCORE', TOMBS, op)
if first_run then
  if current and current.writer == nonce then return outcome(h, 'committed', tonumber(first_run), current.write) end
  return outcome(h, 'overtaken', tonumber(first_run), 0)
end

local conflict = h.epoch ~= epoch or overtaken(h, seq, guarded)
if expected >= 0 then
  local same = (current and current.write or 0) == expected
  -- The first run's tombstone could be among those that were lost.
  if h.epoch == epoch and not same and overtaken(h, seq, '') then return outcome(h, 'unknown', 0, 0) end
  if not same then return outcome(h, 'conflict', 0, 0) end
end

if conflict and ask and h.epoch == epoch and seq <= h.seq then
  local event = math.max(tombstone(h, guarded))
  local at = committed_at(h, event)
  if at then return { 'raced', int(event), int(at), int(microseconds()) } end
end
if conflict and expected >= 0 then return outcome(h, 'conflict', 0, 0) end

commit(h, key_tombstone .. op, payload)
redis.call('UNLINK', ENTRY, KEY_STAMP)
if conflict then return outcome(h, 'overtaken', h.seq, 0) end
if body == '' or not room then return outcome(h, 'committed', h.seq, 0) end

local began = take_writes(h, 1)
put(h, e, h.writes, began, nonce, body)
return outcome(h, 'committed', h.seq, h.writes)
