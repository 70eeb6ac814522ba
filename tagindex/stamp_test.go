package tagindex

import (
	"fmt"
	"testing"

	"github.com/knell/knell/coherence"
)

// Whatever Redis holds keeps an entry alive only if it is a whole stamp.
func FuzzStamp(f *testing.F) {
	for _, seed := range []string{"00000000000000ab 3 0 0", "ab 3 5 1790000000000", "", "ab 3 0", "ab -3 0 0", "ab 3 0 x", "ab  3 0 0"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, raw string) {
		var epoch, born, soft, at uint64
		_, err := fmt.Sscanf(raw, "%x %d %d %d", &epoch, &born, &soft, &at)
		if ParseStamp(raw).Judge(0xab, 4) != coherence.Dead && (err != nil || epoch != 0xab || born > 4) {
			t.Errorf("%q keeps an entry alive", raw)
		}
	})
}
