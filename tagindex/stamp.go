package tagindex

import (
	"strconv"
	"strings"

	"github.com/knell/knell/coherence"
)

// Stamp is a tag's record in one partition of L2. Invalidating the tag deletes
// it, and the next entry to carry the tag makes a new one.
type Stamp struct {
	Epoch coherence.Epoch
	// Born is the head's sequence when the stamp was made.
	Born uint64
	// Soft is the sequence of the last soft expiry, made at SoftAt on Redis's
	// clock, in Unix milliseconds.
	Soft   uint64
	SoftAt int64
}

// ParseStamp reads "<epoch> <born> <soft> <softAt>". Anything else, the empty
// string included, gives the zero Stamp, under which no entry is alive.
func ParseStamp(raw string) Stamp {
	var numbers [4]uint64
	base := 16
	for i := range numbers {
		var field string
		field, raw, _ = strings.Cut(raw, " ")
		n, err := strconv.ParseUint(field, base, 64)
		if err != nil {
			return Stamp{}
		}
		numbers[i], base = n, 10
	}
	return Stamp{coherence.Epoch(numbers[0]), numbers[1], numbers[2], int64(numbers[3])}
}

// Judge returns the verdict on an entry written at seq in epoch. A missing
// stamp kills the entry, because eviction looks the same as invalidation
// (guard 1).
func (s Stamp) Judge(epoch coherence.Epoch, seq uint64) coherence.Verdict {
	switch {
	case s.Epoch != epoch || s.Born > seq:
		return coherence.Dead
	case s.Soft > seq:
		return coherence.Expired
	}
	return coherence.Valid
}
