-- Tries what a renewal needs, and stores nothing. Returns the replication id, and
-- whether TIME is refused.

redis.call('DEL', SCRATCH)
read_head()
redis.call('GET', PROGRESS)
redis.call('HLEN', OPS)
redis.call('HLEN', LEASES)
now()
redis.call('DEL', SCRATCH)
return { server_id(), no_time and '1' or '0' }
