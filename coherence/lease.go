package coherence

// Lease says until when each tier of a partition may be served.
type Lease struct{ L1, L2 Instant }

// View is the leases at one moment. It never changes.
type View struct {
	leases  []Lease
	closed  bool
	changed chan struct{}
}

// SetLeases publishes a new view, with one lease for each partition. The guard
// keeps the slice. Whatever a lease rests on must have been applied before.
func (g *Guard) SetLeases(leases []Lease) {
	g.mu.RLock()
	defer g.mu.RUnlock()
	if !g.closed {
		g.publish(leases)
	}
}

func (g *Guard) publish(leases []Lease) {
	if old := g.view.Swap(&View{leases, g.closed, make(chan struct{})}); old != nil {
		close(old.changed)
	}
}

// View returns the current leases.
func (g *Guard) View() *View { return g.view.Load() }

// ReadWithView reads L1, and returns the view to judge the result by. The view is
// taken first (guard 8). The other way round, a renewal could remove the entry
// and extend the lease in between.
func ReadWithView[T any](g *Guard, read func() T) (*View, T) {
	view := g.view.Load()
	return view, read()
}

// TrustsL1 reports whether L1 may be served (guard 6). now must be a reading taken
// during the call that is being answered.
func (v *View) TrustsL1(partition int, now Instant) bool { return now < v.leases[partition].L1 }

// TrustsL2 reports whether a plain read of L2 may be believed. Such a read
// cannot see a failover or a queued request, so it needs a lease too.
func (v *View) TrustsL2(partition int, now Instant) bool { return now < v.leases[partition].L2 }

// Closed reports whether the guard was closed.
func (v *View) Closed() bool { return v.closed }

// Changed is closed when a newer view exists.
func (v *View) Changed() <-chan struct{} { return v.changed }
