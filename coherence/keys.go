package coherence

import (
	"strings"

	"github.com/cespare/xxhash/v2"
)

// SplitKey cuts a full key at its first colon. A key without one belongs to the
// cache with the empty name.
func SplitKey(key string) (cache, id string) {
	if cache, id, ok := strings.Cut(key, ":"); ok {
		return cache, id
	}
	return "", key
}

// PartitionOf returns the partition that holds key.
func PartitionOf(key string, partitions int) int {
	if partitions == 1 {
		return 0
	}
	return int(xxhash.Sum64String(key) % uint64(partitions))
}
