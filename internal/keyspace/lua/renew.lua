-- Reads the head for a lease, and does the partition's upkeep.

local brought_id, end_epoch = arg(), arg()
local done_stream, done_seq, done_time, replaces_stream = arg(), number_arg(), arg(), arg()
local published, overdue_ms = number_arg(), number_arg()
local instance, complete_registry = arg(), arg()

local h = open_head(end_epoch, brought_id)
local time = progress_time(h)

-- What the reader reports is true only of the epoch that it knows.
if h.epoch == known_epoch then
  local further = done_seq > h.requests or (done_seq == h.requests and tonumber(done_time) > tonumber(time))
  if h.stream == replaces_stream or (h.stream == done_stream and further) then
    set_progress(h, done_stream, done_seq, done_time)
    time = done_time
  end
  h.published = math.max(h.published, math.min(published, h.seq))
end
save_head(h)
redis.call('UNLINK', TRASH)

-- Strict: registering in the same step as reading the head means that a sender
-- either finds this instance, or committed before this read.
local registry = {}
if instance ~= '' then
  redis.call('HSETNX', LEASES, '!id', random_id('registry'))
  local id = redis.call('HGET', LEASES, '!id')
  if id == complete_registry then redis.call('HSET', LEASES, '!settled', '1') end
  while taken < #ARGV do
    local suspect, token = arg(), arg()
    if redis.call('HGET', LEASES, suspect) == token then redis.call('HDEL', LEASES, suspect) end
  end
  redis.call('HSET', LEASES, instance, random_id('lease'))
  registry = redis.call('HRANDFIELD', LEASES, 6, 'WITHVALUES')
  registry[#registry + 1] = '!id'
  registry[#registry + 1] = id
end

-- Claims operations that their sender left half done. Each is "<since> <payload>".
local claimed = {}
local ops = redis.call('HGETALL', OPS)
for i = 1, #ops, 2 do
  local since, payload = string.match(ops[i + 1], '^(%d+) (.*)$')
  if not since then
    redis.call('HDEL', OPS, ops[i])
  elseif math.abs(now() - tonumber(since)) >= overdue_ms and #claimed < 32 then
    redis.call('HSET', OPS, ops[i], int(now()) .. ' ' .. payload)
    claimed[#claimed + 1] = ops[i]
    claimed[#claimed + 1] = payload
  end
end

local reply = { h.raw, int(now_us()), int(#claimed), time, int(#ops) }
for _, field in ipairs(claimed) do reply[#reply + 1] = field end
for _, field in ipairs(registry) do reply[#reply + 1] = field end
return reply
