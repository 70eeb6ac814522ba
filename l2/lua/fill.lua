-- Stores a loaded value, unless an invalidation or a later load overtook it,
-- and releases the fill lock. Returns the status, sequence and write number.

local writer, epoch, seq, began = arg(), arg(), number_arg(), number_arg()
local packed, name, ttl, grace, body = arg(), arg(), number_arg(), number_arg(), arg()

local function fill()
  local h = read_head()
  if not h or h.epoch ~= epoch then return { 'moved', '0', '0' } end
  local refusal = overtaken(h, seq, packed)
  if refusal then return { refusal, '0', '0' } end

  local current = read_header(h, ENTRY)
  if current and current.writer == writer then return { 'stored', int(current.seq), int(current.write) } end
  if current and current.began >= began then return { 'outrun', '0', '0' } end

  put(h, name, began, writer, ttl, grace, body)
  return { 'stored', int(h.seq), int(h.writes) }
end

-- Releasing comes last: with memory full, a fill must fail on its first write.
local reply = fill()
release(writer)
return reply
