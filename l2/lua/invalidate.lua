-- Invalidates or expires keys, tags and caches at one new position. A second
-- run only invalidates again.
--
-- Own keys: the entries, the cache stamps, a stamp and a member set per tag, and the
-- keys' stamps.

local payload, packed = arg(), arg()
local soft, all = arg() == '1', arg() == '1'
local entries, caches = number_arg(), number_arg()
local op = arg()
local stream, first_request, through, through_time = arg(), number_arg(), number_arg(), arg()

local MAX_OPS, LARGE_TAG = 1024, 10000

local h = open_head()

-- Another committer was first, or the caller's progress is about another history.
if first_request > 0 and (h.requests >= first_request or h.stream ~= stream or h.epoch ~= known_epoch) then
  return outcome(h, 'skipped', 0, 0, progress_time(h))
end

if op ~= '' then
  if redis.call('HLEN', OPS) >= MAX_OPS then return redis.error_reply('ERR too many unfinished invalidations') end
  redis.call('HSET', OPS, op, int(now()) .. ' ' .. payload)
end

commit(h, packed, payload)
if all then h.cleared, h.floor = h.seq, h.seq end

local function expire_entry(key)
  local header = read_header(h, key)
  if header then
    redis.call('SETRANGE', key, STATE_AT, 'x')
    redis.call('SETRANGE', key, FRESH_AT, string.format('%012x', math.min(header.fresh, now())))
  end
end

-- A missing stamp has killed its entries, and making one could revive them.
local function expire_stamp(key)
  local birth = string.match(redis.call('GET', key) or '', '^(%x+ %d+) ')
  if birth then redis.call('SET', key, birth .. ' ' .. int(h.seq) .. ' ' .. int(now()), 'KEEPTTL') end
end

local first_entry = FIRST_OWN_KEY + 1
local first_cache = first_entry + entries
local first_tag = first_cache + caches
local first_key_stamp = #KEYS - entries
local last = stamping and #KEYS - 1 or first_key_stamp - 1
if soft then
  for i = first_entry, first_cache - 1 do expire_entry(KEYS[i]) end
  for i = first_cache, first_tag - 1 do expire_stamp(KEYS[i]) end
  for i = first_tag, first_key_stamp - 1, 2 do expire_stamp(KEYS[i]) end
  for i = first_key_stamp, last do expire_stamp(KEYS[i]) end
elseif last >= first_entry then
  -- UNLINK frees a member set on another thread, but a large one then takes a
  -- core just as the event is on its way. So it waits for the next renewal.
  -- Most tags have no entry in most partitions, and so no stamp and no members.
  local stamps = {}
  for i = first_tag, first_key_stamp - 1, 2 do stamps[#stamps + 1] = KEYS[i] end
  for n, stamp in ipairs(#stamps > 0 and redis.call('MGET', unpack(stamps)) or stamps) do
    local members = KEYS[first_tag + 2 * n - 1]
    if stamp and redis.call('ZCARD', members) > LARGE_TAG then
      redis.call('UNLINK', TRASH)
      redis.call('RENAME', members, TRASH)
    end
  end
  redis.call('UNLINK', unpack(KEYS, first_entry, last))
end

if first_request == 0 then return outcome(h, 'committed', h.seq, 0) end
if through > h.requests then set_progress(h, stream, through, through_time) end
return outcome(h, 'committed', h.seq, 0, progress_time(h))
