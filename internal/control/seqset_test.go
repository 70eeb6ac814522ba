package control

import (
	"testing"

	"pgregory.net/rapid"
)

func TestRunAgainstANaiveModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var run seqSet
		arrived := map[uint64]bool{0: true}
		for _, n := range rapid.SliceOf(rapid.Uint64Range(1, 30)).Draw(t, "numbers") {
			if rapid.IntRange(0, 9).Draw(t, "skip") == 0 {
				run.skip(n)
				for m := range n {
					arrived[m] = true
				}
			} else {
				run.add(n)
			}
			arrived[n] = true
			var through uint64
			for arrived[through+1] {
				through++
			}
			if run.through != through || len(run.missing(1, 30, 30)) != 31-len(arrived) {
				t.Fatalf("%+v, want through %d of %v", run, through, arrived)
			}
		}
	})
}
