-- Strict: takes an instance out of the registry. If it has known the registry
-- for a whole lease it says so, which spares the next sender that wait.

local instance, complete_registry = arg(), arg()

redis.call('HDEL', LEASES, instance)
if redis.call('HGET', LEASES, '!id') == complete_registry then redis.call('HSET', LEASES, '!settled', '1') end
return { 'done' }
