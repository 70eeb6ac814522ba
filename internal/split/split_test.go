package split

import (
	"fmt"
	"testing"

	"pgregory.net/rapid"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/limits"
)

func TestChunksKeepEveryNameWithinBounds(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var changes []coherence.Change
		want, serial := make(map[string]int), 0
		count := func(into map[string]int, c coherence.Change) (bytes int) {
			for kind, list := range lists(&c) {
				for _, name := range *list {
					into[fmt.Sprint(kind, c.Soft, len(name))]++
					bytes += len(name)
				}
			}
			return bytes
		}
		for range rapid.IntRange(0, 4).Draw(t, "changes") {
			names := func() []string {
				size := rapid.IntRange(5, limits.MaxKeyBytes).Draw(t, "size")
				list := make([]string, rapid.IntRange(0, 1200).Draw(t, "count"))
				for i := range list {
					serial++
					list[i] = fmt.Sprintf("%0*d", size, serial)
				}
				return list
			}
			c := coherence.Change{Keys: names(), Tags: names(), Soft: rapid.Bool().Draw(t, "soft")}
			changes = append(changes, c)
			count(want, c)
		}
		got := make(map[string]int)
		for _, c := range Chunks(changes...) {
			if bytes := count(got, c); c.Empty() || c.Len() > chunkNames || bytes > chunkBytes {
				t.Fatalf("a chunk of %d names and %d bytes", c.Len(), bytes)
			}
		}
		if fmt.Sprint(got) != fmt.Sprint(want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}
