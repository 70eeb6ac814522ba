// Package split divides an invalidation among partitions, script calls and messages.
package split

import "github.com/knell/knell/coherence"

// A chunk stays under Lua's unpack limit and, even if JSON escapes every byte,
// under 1 MiB on the wire.
const (
	chunkNames = 1000
	chunkBytes = 128 << 10
)

// Spreads reports whether c touches every partition.
func Spreads(c coherence.Change) bool { return c.All || len(c.Tags)+len(c.Caches) > 0 }

// In returns the part of c that concerns one partition.
func In(c coherence.Change, partition, partitions int) coherence.Change {
	if partitions > 1 {
		var keys []string
		for _, key := range c.Keys {
			if coherence.PartitionOf(key, partitions) == partition {
				keys = append(keys, key)
			}
		}
		c.Keys = keys
	}
	return c
}

// Chunks regroups changes into as few as fit one script call and one message
// each. Soft changes come last, and a name that several changes share comes
// once. The result shares no slice with the input.
func Chunks(changes ...coherence.Change) []coherence.Change {
	var out []coherence.Change
	for _, soft := range [2]bool{false, true} {
		chunk, size := coherence.Change{Soft: soft}, 0
		var packed [3]map[string]bool
		for _, c := range changes {
			if c.All {
				return []coherence.Change{{All: true}}
			}
			if c.Soft != soft {
				continue
			}
			for i, list := range lists(&c) {
				if packed[i] == nil && len(changes) > 1 && len(*list) > 0 {
					packed[i] = make(map[string]bool)
				}
				for _, name := range *list {
					if packed[i][name] {
						continue
					} else if packed[i] != nil {
						packed[i][name] = true
					}
					if chunk.Len() == chunkNames || size+len(name) > chunkBytes {
						out = append(out, chunk)
						chunk, size = coherence.Change{Soft: soft}, 0
					}
					into := lists(&chunk)[i]
					*into = append(*into, name)
					size += len(name)
				}
			}
		}
		if !chunk.Empty() {
			out = append(out, chunk)
		}
	}
	return out
}

func lists(c *coherence.Change) [3]*[]string { return [...]*[]string{&c.Keys, &c.Tags, &c.Caches} }

// Halves divides the names of c, which must have at least two. The halves share its slices.
func Halves(c coherence.Change) (first, second coherence.Change) {
	first, second = c, c
	left := c.Len() / 2
	divide := func(names []string) (head, tail []string) {
		n := min(left, len(names))
		left -= n
		return names[:n:n], names[n:]
	}
	first.Keys, second.Keys = divide(c.Keys)
	first.Tags, second.Tags = divide(c.Tags)
	first.Caches, second.Caches = divide(c.Caches)
	return first, second
}
