package services

import (
	"context"
	"fmt"
	"sync"

	"github.com/knell/knell/internal/api"
)

// gate admits a bounded number of callers. It has no queue: it refuses at once.
type gate struct {
	kind  string
	limit int

	mu     sync.Mutex
	inside int
	// emptied is made when the gate closes, and closed when the last caller leaves.
	emptied chan struct{}
}

func (g *gate) enter() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case g.emptied != nil:
		return errDraining
	case g.inside == g.limit:
		return problemf(api.CodeBusy, "this replica is at its limit of %d concurrent %s", g.limit, g.kind)
	}
	g.inside++
	return nil
}

func (g *gate) leave() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.inside--; g.inside == 0 && g.emptied != nil {
		close(g.emptied)
	}
}

func (g *gate) count() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.inside
}

// close admits no more callers, and waits for those inside.
func (g *gate) close(ctx context.Context) error {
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
	if n := g.count(); n > 0 {
		return fmt.Errorf("the drain timeout cut short %d %s", n, g.kind)
	}
	return nil
}

var errDraining error = problemf(api.CodeDraining, "this replica is shutting down; try another")
