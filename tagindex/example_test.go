package tagindex_test

import (
	"fmt"
	"slices"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/tagindex"
)

// One call kills every entry that carries a tag, without visiting any of them.
func Example() {
	type entry struct {
		stored coherence.Basis
		tags   []*tagindex.Cell
	}
	var cells tagindex.Cells
	var tick uint64 // A counter orders entries and invalidations.

	cache := map[string]entry{}
	put := func(key string, tags ...string) {
		tick++
		replaced := cache[key]
		cache[key] = entry{coherence.Basis{Tick: tick}, cells.Acquire(tags)}
		cells.Release(replaced.tags)
	}
	alive := func(key string) bool {
		e, ok := cache[key]
		return ok && !slices.ContainsFunc(e.tags, func(c *tagindex.Cell) bool { return !c.Untouched(e.stored) })
	}

	put("boots", "brand:7", "sale")
	put("scarf", "brand:9", "sale")
	tick++
	cells.Invalidate([]string{"brand:7"}, coherence.Order{Tick: tick}, false, 0)
	fmt.Println(alive("boots"), alive("scarf"))

	put("boots", "brand:7", "sale")
	fmt.Println(alive("boots"))
	// Output:
	// false true
	// true
}
