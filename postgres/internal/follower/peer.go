package follower

import (
	"sync"

	"github.com/jackc/pglogrepl"
)

// peer is the holder of the other slot, if it has the same rules and replicas.
// What it has done is read from its slot, which no other role can move.
type peer struct {
	mu sync.Mutex
	peerView
}

type peerView struct {
	// process is zero if there is no such peer.
	process uint32
	// latest is the position that it has confirmed, and done the one before that.
	//
	// Only done is relied on. A slot's first position is merely where it was made.
	// And the peer read the catalogue for its latest heartbeat after it had sent the
	// one at done, so it has dealt with all that anyone saw there before done.
	latest, done pglogrepl.LSN
	// moved is set once this process has confirmed something. Until then done may be an earlier one's.
	moved bool
}

func (p *peer) see(row slotRow, application string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case row.application != application:
		p.process, p.latest, p.moved = 0, 0, false
	case row.holder != p.process:
		p.process, p.latest, p.moved = row.holder, row.confirmed, false
	case row.confirmed > p.latest:
		p.latest, p.done, p.moved = row.confirmed, max(p.done, p.latest), true
	}
}

func (p *peer) view() peerView {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.peerView
}
