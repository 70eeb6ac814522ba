package limits

import "time"

// The load that knell is built for. Bounds on memory are derived from these
// figures, and docs/operations.md lists them.
const (
	// NamesPerSecond is how many keys, tags and caches a namespace may invalidate.
	NamesPerSecond = 20_000
	// NameBytes is their mean length.
	NameBytes = 64
	// RoundTrip is the time that Redis or NATS takes to answer.
	RoundTrip = 50 * time.Millisecond
)

// NamesIn returns how many names may be invalidated in d.
func NamesIn(d time.Duration) int { return int(d / (time.Second / NamesPerSecond)) }

// RenewalInterval is the time between the renewals of a lease.
func RenewalInterval(maxStaleness time.Duration) time.Duration {
	return min(maxStaleness/4, time.Second)
}
