-- Shared by the scripts that may start an epoch.

-- The replication id changes whenever acknowledged writes may have been lost.
-- An ACL or a hosted service can deny INFO, or give only zeros, which leaves '-'.
local function server_id()
  local info = redis.pcall('INFO', 'replication')
  local id = type(info) == 'string' and string.match(info, 'master_replid:(%x+)')
  id = string.sub(id or '', 1, 16)
  return string.match(id, '[^0]') and id or '-'
end

local nonce, settings = arg(), arg()
local known_epoch, known_seq = arg(), number_arg()
local known_stream, known_stream_seq, known_stream_time = arg(), number_arg(), arg()

-- A stream that loses messages uses their sequences again, so progress is stored
-- with the latest stored time that its writer had seen. The head has no room for it.
local function progress_prefix(h) return h.epoch .. ' ' .. h.stream .. ' ' .. int(h.requests) .. ' ' end

local function set_progress(h, stream, seq, time)
  h.stream, h.requests = stream, seq
  if seq > 0 then redis.call('SET', PROGRESS, progress_prefix(h) .. time) end
end

-- Returns '0' if it was evicted, or the progress was written without it.
local function progress_time(h)
  local raw, prefix = redis.call('GET', PROGRESS) or '', progress_prefix(h)
  return string.sub(raw, 1, #prefix) == prefix and #raw <= #prefix + 18 and string.match(string.sub(raw, #prefix + 1), '^%d+$') or '0'
end

-- Mixing in the time keeps a script that runs twice from giving the same id twice.
local function random_id(purpose)
  return string.sub(redis.sha1hex(nonce .. purpose .. int(now_us())), 1, 16)
end

-- Returns the head, after starting a new epoch if it is missing, if its history
-- has changed, or if its epoch is the one to end. A caller may bring the
-- replication id, if scripts cannot see it.
local function open_head(end_epoch, brought_id)
  -- With memory full, Redis lets a script go on writing if its first write
  -- could not grow memory. This write also fails on a replica, as it should.
  redis.call('DEL', SCRATCH)

  local h, server = read_head(), server_id()
  if server == '-' then server = brought_id or server end
  if h then
    if h.settings ~= settings then error('KNELL_SETTINGS ' .. h.settings .. ' ') end
    if h.server == '-' then h.server = server end
    local moved = server ~= '-' and server ~= h.server
    local behind = h.epoch == known_epoch and h.seq < known_seq
    if not (moved or behind or h.epoch == end_epoch) then return h end
  end
  redis.call('UNLINK', TOMBS, LOG, LEASES)
  h = {
    epoch = random_id('epoch'), seq = 0, cleared = 0, writes = 0, floor = 0, published = 0, log_bytes = 0, log_cut = 0,
    replaced = h and h.epoch or known_epoch, server = server, settings = settings,
  }
  -- Requests stored before now are older than anything this epoch can hold.
  set_progress(h, known_stream, known_stream_seq, known_stream_time)
  save_head(h)
  return h
end
