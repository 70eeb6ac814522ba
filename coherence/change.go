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

// Len counts the keys, tags and caches.
func (c Change) Len() int { return len(c.Keys) + len(c.Tags) + len(c.Caches) }

// Empty reports whether c touches nothing.
func (c Change) Empty() bool { return !c.All && c.Len() == 0 }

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

// ValidPart returns the part of c that is valid.
func (c Change) ValidPart() Change {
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
