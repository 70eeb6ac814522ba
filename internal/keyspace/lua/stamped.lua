-- Shared by the scripts that keep the stamps of keys. Their last key is "stamped".
--
-- The first release commits without touching those stamps. So this records a run of
-- sequences whose commits all did: "<epoch> <from> <through>". Without it there is no
-- derived entry to kill.

local STAMPED = KEYS[#KEYS]

-- Returns where the run that reaches the head begins, or nil if no record is kept.
local function stamped_from(h)
  local epoch, from, through = string.match(redis.call('GET', STAMPED) or '', '^(%x+) (%d+) (%d+)$')
  if epoch ~= h.epoch then return nil end
  return tonumber(through) == h.seq and tonumber(from) <= h.seq and from or int(h.seq)
end

local function stamped_record(h, from) return h.epoch .. ' ' .. from .. ' ' .. int(h.seq) end
