// Package gate bounds the requests in flight, and waits for them at shutdown.
package gate

import (
	"context"
	"fmt"
	"sync"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/services/internal/problem"
)

// Gate admits a bounded number of callers. It has no queue: it refuses at once.
type Gate struct {
	kind  string
	limit int

	mu     sync.Mutex
	inside int
	// emptied is made when the gate closes, and closed when the last caller leaves.
	emptied chan struct{}
}

// New returns a gate. kind names its callers in errors.
func New(kind string, limit int) *Gate { return &Gate{kind: kind, limit: limit} }

// Enter admits a caller, who must then leave, or says why not.
func (g *Gate) Enter() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case g.emptied != nil:
		return problem.ErrDraining
	case g.inside == g.limit:
		return problem.New(api.CodeBusy, "this replica is at its limit of %d concurrent %s", g.limit, g.kind)
	}
	g.inside++
	return nil
}

// Leave frees a caller's place.
func (g *Gate) Leave() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.inside--; g.inside == 0 && g.emptied != nil {
		close(g.emptied)
	}
}

// Count returns how many callers are inside.
func (g *Gate) Count() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.inside
}

// Close admits no more callers, and waits for those inside.
func (g *Gate) Close(ctx context.Context) error {
	g.mu.Lock()
	if g.emptied == nil {
		if g.emptied = make(chan struct{}); g.inside == 0 {
			close(g.emptied)
		}
	}
	emptied := g.emptied
	g.mu.Unlock()
	select {
	case <-emptied:
	case <-ctx.Done():
	}
	if n := g.Count(); n > 0 {
		return fmt.Errorf("the drain timeout cut short %d %s", n, g.kind)
	}
	return nil
}
