-- Shared by the scripts that write an entry. Its keys are the lock, the entry, the
-- cache's stamp, and then a stamp and an index for each tag.

local PRUNE_AT_ONCE = 1000

-- Reads the arguments of an entry whose keys are those from first to last. A fill makes its own.
local function entry_args(first, last)
  local name, ttl, grace, indexed = arg(), number_arg(), number_arg(), arg() == '1'
  return { first = first, last = last, key = KEYS[first + 1], name = name, ttl = ttl, grace = grace, indexed = indexed }
end

-- Makes a tag's stamp and index last for ttl. With a name it adds that row, and without
-- it marks an index that others keep as incomplete.
local function keep_tag(h, stamp, members, name, ttl, dead)
  local left = keep_stamp(h, stamp, ttl)
  if not left then redis.call('UNLINK', members) end
  local oldest = left and tonumber(redis.call('ZRANGE', members, '0', '0', 'WITHSCORES')[2])
  if name then
    redis.call('ZADD', members, dead, name)
    if left and not oldest then redis.call('ZADD', members, int(now() + left), LOST_UNTIL) end
  elseif oldest then
    redis.call('ZADD', members, int(now() + lasts[stamp]), LOST_UNTIL)
  else
    return
  end
  -- The first release may have made the index anew, for less time than the stamp has.
  redis.call('PEXPIRE', members, int(lasts[stamp]))
  if oldest and oldest <= now() then
    local expired = math.min(redis.call('ZCOUNT', members, '-inf', int(now())), PRUNE_AT_ONCE)
    if expired > 0 then redis.call('ZREMRANGEBYRANK', members, 0, expired - 1) end
  end
end

-- Makes the entry's stamps and index rows last as long as it does.
local function index(h, e)
  local ttl, cache = e.ttl + e.grace, KEYS[e.first + 2]
  if not is_kept(cache, ttl) then keep_stamp(h, cache, ttl) end
  local dead = e.last > e.first + 2 and int(now() + ttl)
  for i = e.first + 3, e.last, 2 do
    if not is_kept(KEYS[i], ttl) then
      keep_tag(h, KEYS[i], KEYS[i + 1], e.indexed and e.name, ttl, dead)
    elseif e.indexed then
      redis.call('ZADD', KEYS[i + 1], dead, e.name)
    end
  end
end

-- Gives out n write numbers, and returns the one before them. The head is saved at
-- once: scripts do not roll back, and a number must never be given twice.
local function take_writes(h, n)
  h.writes = h.writes + n
  save_head(h)
  return h.writes - n
end

local function put(h, e, write, began, writer, body)
  index(h, e)
  local fresh = now() + e.ttl
  local header = string.format('1%s%s%012x%012x%012x%012x%012x%s', e.ttl > 0 and 'f' or 'x', h.epoch, h.seq, write, began,
    fresh, fresh + e.grace, writer)
  redis.call('SET', e.key, header .. body, 'PX', int(e.ttl + e.grace))
end
