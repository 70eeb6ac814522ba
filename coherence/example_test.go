package coherence_test

import (
	"fmt"
	"sync"

	"github.com/knell/knell/coherence"
)

// A guard keeps a value out of a plain map if its key was invalidated while it loaded.
func Example() {
	var mu sync.Mutex
	cache, database := map[string]int{}, map[string]int{"price:42": 10}

	guard := coherence.NewGuard(1, func(_ int, c coherence.Change, _ coherence.Order, _ coherence.Instant) {
		mu.Lock()
		defer mu.Unlock()
		for _, key := range c.Keys {
			delete(cache, key)
		}
	})
	load := func(key string, meanwhile func()) {
		ticket := guard.Begin(0)
		price := database[key]
		meanwhile()
		stored := guard.Install(0, key, nil, ticket.Basis(), func() {
			mu.Lock()
			defer mu.Unlock()
			cache[key] = price
		})
		fmt.Println("loaded", price, "stored", stored, cache)
	}

	load("price:42", func() {
		database["price:42"] = 12
		// The guard only passes the time on, and this sink has no use for it.
		guard.Invalidate(0, coherence.Change{Keys: []string{"price:42"}}, 0)
	})
	load("price:42", func() {})
	// Output:
	// loaded 10 stored false map[]
	// loaded 12 stored true map[price:42:12]
}
