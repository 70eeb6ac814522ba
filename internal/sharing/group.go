// Package sharing lets concurrent callers share one load per key.
package sharing

import "sync"

// Group holds the running flights. F is the caller's record of a load. The zero
// value is ready for use.
type Group[F comparable] struct {
	mu      sync.Mutex
	running map[string]F
}

// Join returns the running flight for key, or starts one and reports that the
// caller leads it. A flight that useless condemns is replaced: its own callers
// keep it, but nobody new waits for it.
func (g *Group[F]) Join(key string, useless func(F) bool, start func() F) (f F, leads bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if f, ok := g.running[key]; ok && !useless(f) {
		return f, false
	}
	if g.running == nil {
		g.running = make(map[string]F)
	}
	f = start()
	g.running[key] = f
	return f, true
}

// Land removes a flight. Its result must be stored by then, or a caller could
// find neither and load again.
func (g *Group[F]) Land(key string, f F) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.running[key] == f {
		delete(g.running, key)
	}
}
