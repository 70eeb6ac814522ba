-- Makes a write that leaves nothing behind and works with memory full.

redis.call('DEL', KEYS[1])
redis.call('SET', KEYS[1], '')
return redis.call('DEL', KEYS[1])
