package coherence

import (
	"sync"
	"time"
)

// Registry is a partition's list of the instances that may hold a lease, in
// Strict mode.
type Registry struct {
	// ID changes whenever the list is lost and made again. It is empty if there is none.
	ID string
	// Settled is set once the list is known to be older than a lease.
	Settled bool
	// Leases maps an instance to a token that changes at each renewal.
	Leases map[string]string
}

const maxSuspects = 4096

// Watch times a partition's registry on one instance's own clock.
// It is safe for concurrent use.
type Watch struct {
	// Lease is the longest that any lease runs.
	Lease time.Duration

	mu        sync.Mutex
	id        string
	firstSeen Instant
	suspects  map[string]sighting
}

type sighting struct {
	token string
	at    Instant
}

// Complete returns the time from which no lease can be missing from r. Leases
// in a registry that was lost began before this one was made. now must be read
// after r was.
func (w *Watch) Complete(r Registry, now Instant) Instant {
	w.mu.Lock()
	defer w.mu.Unlock()
	if r.ID != w.id || r.ID == "" {
		w.id, w.firstSeen = r.ID, now
	}
	if r.Settled && r.ID != "" {
		return now
	}
	return w.firstSeen.Add(w.Lease)
}

// Settled returns the id of the registry if it has been known for a whole lease.
func (w *Watch) Settled(now Instant) string {
	w.mu.Lock()
	defer w.mu.Unlock()
	if now.Sub(w.firstSeen) < w.Lease {
		return ""
	}
	return w.id
}

// Suspect notes registrations that were seen no later than at.
func (w *Watch) Suspect(leases map[string]string, at Instant) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.suspects == nil {
		w.suspects = make(map[string]sighting)
	}
	for instance, token := range leases {
		old, known := w.suspects[instance]
		if (known && (old.token != token || at < old.at)) || (!known && len(w.suspects) < maxSuspects) {
			w.suspects[instance] = sighting{token, at}
		}
	}
}

// Lapsed takes the suspects that were seen a whole lease ago. Those whose
// tokens are still the same hold no lease.
func (w *Watch) Lapsed(now Instant) map[string]string {
	w.mu.Lock()
	defer w.mu.Unlock()
	var lapsed map[string]string
	for instance, s := range w.suspects {
		if now.Sub(s.at) >= w.Lease {
			if lapsed == nil {
				lapsed = make(map[string]string)
			}
			lapsed[instance] = s.token
			delete(w.suspects, instance)
		}
	}
	return lapsed
}
