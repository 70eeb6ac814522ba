package coherence

import (
	"slices"

	"github.com/knell/knell/internal/limits"
)

// Change names what an invalidation touches.
type Change struct {
	// Keys are full keys, such as "product:42".
	Keys []string `json:"keys,omitempty"`
	Tags []string `json:"tags,omitempty"`
	// Caches are cleared whole.
	Caches []string `json:"caches,omitempty"`
	// All clears the namespace.
	All bool `json:"all,omitempty"`
	// Soft expires the entries instead of killing them.
	Soft bool `json:"soft,omitempty"`
}

// A chunk stays under Lua's unpack limit and, even if JSON escapes every byte,
// under 1 MiB on the wire.
const (
	chunkNames = 1000
	chunkBytes = 128 << 10
)

// Len counts the keys, tags and caches.
func (c Change) Len() int { return len(c.Keys) + len(c.Tags) + len(c.Caches) }

// Empty reports whether c touches nothing.
func (c Change) Empty() bool { return !c.All && c.Len() == 0 }

// Spreads reports whether c touches every partition.
func (c Change) Spreads() bool { return c.All || len(c.Tags)+len(c.Caches) > 0 }

// Validate returns an error for the first name that breaks a limit.
func (c Change) Validate() error {
	if c.All && c.Soft {
		return limits.Invalidf("request: soft expiry applies to keys, tags and caches, not to all")
	}
	for _, list := range c.lists() {
		for _, name := range *list.names {
			if err := list.check(name); err != nil {
				return err
			}
		}
	}
	return nil
}

// Salvage returns the part of c that is valid.
func (c Change) Salvage() Change {
	c.Soft = c.Soft && !c.All
	for _, list := range c.lists() {
		*list.names = slices.DeleteFunc(slices.Clone(*list.names), func(name string) bool { return list.check(name) != nil })
	}
	return c
}

type nameList struct {
	names *[]string
	check func(string) error
}

func (c *Change) lists() [3]nameList {
	return [3]nameList{{&c.Keys, limits.CheckKey}, {&c.Tags, limits.CheckTag}, {&c.Caches, limits.CheckCache}}
}

// In returns the part of c that concerns one partition.
func (c Change) In(partition, partitions int) Change {
	if partitions > 1 {
		var keys []string
		for _, key := range c.Keys {
			if PartitionOf(key, partitions) == partition {
				keys = append(keys, key)
			}
		}
		c.Keys = keys
	}
	return c
}

// Pack regroups changes into as few as fit one script call and one message
// each. Soft changes come last, and a name that several changes share comes
// once. The result shares no slice with the input.
func Pack(changes ...Change) []Change {
	var out []Change
	for _, soft := range [2]bool{false, true} {
		chunk, size := Change{Soft: soft}, 0
		var packed [3]map[string]bool
		for _, c := range changes {
			if c.All {
				return []Change{{All: true}}
			}
			if c.Soft != soft {
				continue
			}
			for i, list := range c.lists() {
				if packed[i] == nil && len(changes) > 1 && len(*list.names) > 0 {
					packed[i] = make(map[string]bool)
				}
				for _, name := range *list.names {
					if packed[i][name] {
						continue
					} else if packed[i] != nil {
						packed[i][name] = true
					}
					if chunk.Len() == chunkNames || size+len(name) > chunkBytes {
						out = append(out, chunk)
						chunk, size = Change{Soft: soft}, 0
					}
					into := chunk.lists()[i].names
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
