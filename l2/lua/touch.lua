-- Extends the life of an entry that the caller found fresh at the given
-- position. Returns 1, or 0 if it has since changed or been invalidated.

local epoch, seq, write, packed = arg(), number_arg(), number_arg(), arg()
local e = entry_args(FIRST_OWN_KEY + 1, #KEYS)

local h = read_head()
if not h or h.epoch ~= epoch or overtaken(h, seq, packed) then return { '0' } end
local current = read_header(h, e.key)
if not current or current.write ~= write then return { '0' } end

local fresh = now() + e.ttl
if fresh > current.fresh then
  redis.call('SETRANGE', e.key, FRESH_AT, string.format('%012x%012x', fresh, fresh + e.grace))
  redis.call('PEXPIRE', e.key, int(e.ttl + e.grace))
  index(h, e)
end
return { '1' }
