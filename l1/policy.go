package l1

import "sync/atomic"

// Time is counted in ticks, and passes only as keys are added. A turnover is as many
// additions as the store has entries.
const (
	ticksPerTurnover = 64
	// maxUses bounds a node's count, so that hits on a hot key write nothing.
	maxUses = 7
	// maxSteps bounds the search for a victim.
	maxSteps = 16
	// The window's share of the store.
	minShare, maxShare = 0.005, 0.8
	// nearMiss is how soon after leaving the window a key must return for that to grow.
	nearMiss = ticksPerTurnover / 4
	// drift is the entries by which the window shrinks with each addition.
	drift = 1.0 / 16
	// A node is abandoned after this long without a use, and longer for each use that it has had.
	abandoned, abandonedPerUse = 10 * ticksPerTurnover, ticksPerTurnover
)

// use is the tick of a key's last use, above a count of its uses. Ticks wrap around.
type use uint32

const oneTick use = 1 << 8

func (u use) count() use { return u % oneTick }

func (u use) age(now use) use { return (now - (u - u.count())) / oneTick }

func (n *node) used() use { return use(n.use.Load()) }

// policy picks what to evict. A new key waits in the window. When it is the oldest there,
// it takes the place of a key in main only if it came back sooner than that one has, as
// in LIRS. The keys of a scan never come back, and those of a loop no sooner than the rest.
//
// Readers only mark the nodes that they use. All else needs the store's lock.
type policy struct {
	// now is a use with no count. Hits read it, so it is kept apart from what each write changes.
	now atomic.Uint32
	_   [64]byte

	window, main queue
	share        float64
	history      history
	// added counts the keys of this tick.
	added int
}

// touch may lose a use in a race, which costs less than preventing it.
func (p *policy) touch(n *node) {
	old := n.used()
	if u := use(p.now.Load()) | min(old.count()+1, maxUses); u != old {
		n.use.Store(uint32(u))
	}
}

func (p *policy) age(u use) use { return u.age(use(p.now.Load())) }

func (p *policy) len() int     { return p.window.len + p.main.len }
func (p *policy) bytes() int64 { return p.window.bytes + p.main.bytes }

func (p *policy) queueOf(n *node) *queue {
	if n.earlier == inMain {
		return &p.main
	}
	return &p.window
}

func (p *policy) add(n *node) {
	if p.added++; p.added > p.len()/ticksPerTurnover {
		p.added = 0
		p.now.Add(uint32(oneTick))
	}
	n.earlier = p.history.take(n.hash)
	p.adapt(n.earlier)
	n.use.Store(p.now.Load())
	p.window.push(n)
}

// adapt gives one more place to the queue that would have kept a key, had it been a little larger.
func (p *policy) adapt(earlier departure) {
	step := -drift
	switch age := p.age(earlier.use()); earlier.how() {
	case leftMain:
		step = -1
	case leftWindow:
		if p.main.len > 0 && age <= nearMiss+use(p.share*ticksPerTurnover) && age+1 < p.age(p.main.oldest.used()) {
			step = 1
		}
	}
	entries := float64(p.len() + 1)
	p.share = min(max(p.share+step/entries, minShare), maxShare)
	// Evictions take one key from the window for each that enters, so they never shrink it.
	if float64(p.window.len) > p.share*entries+1 {
		p.promote(p.window.oldest)
	}
}

// replace gives a node the place and the uses of an older one.
func (p *policy) replace(old, n *node) {
	q, older, newer := p.queueOf(old), old.older, old.newer
	n.earlier = old.earlier
	n.use.Store(old.use.Load())
	q.remove(old)
	q.insert(n, older, newer)
}

func (p *policy) remove(n *node, evicted bool) {
	how := deleted
	if evicted {
		// A store that never fills has no history.
		p.history.fit(p.len())
		if how = leftWindow; n.earlier == inMain {
			how = leftMain
		}
	}
	p.history.add(n.hash, departureOf(n.used(), how))
	p.queueOf(n).remove(n)
}

// windowIsFull never holds for the newest key alone, so that it can be read back.
func (p *policy) windowIsFull() bool {
	w := &p.window
	return w.len > 1 && (float64(w.len) > p.share*float64(p.len()) || float64(w.bytes) > p.share*float64(p.bytes()))
}

// promoteIfRoom moves a key from a full window to main, while the store has room to spare.
func (p *policy) promoteIfRoom(b Budget) {
	if !p.windowIsFull() || (b.Entries > 0 && p.len() > b.Entries) {
		return
	}
	// The bytes that a large value has just freed are not main's to keep.
	if n := p.window.oldest; b.Bytes == 0 || p.bytes()+n.bytes <= b.Bytes {
		p.promote(n)
	}
}

func (p *policy) promote(n *node) {
	p.window.remove(n)
	n.earlier = inMain
	p.main.push(n)
}

// victim returns the node to evict from a store that is not empty.
func (p *policy) victim() *node {
	candidate := p.window.oldest
	switch {
	case p.main.len == 0:
		return candidate
	case !p.windowIsFull():
		return p.coldest()
	}
	var loser *node
	switch {
	case candidate.used().count() > 1: // A single use may be part of the request that added it.
		loser = p.coldest()
	case candidate.earlier != 0:
		if n := p.coldest(); p.age(n.used()) > p.age(candidate.earlier.use()) {
			loser = n
		}
	default:
		loser = p.findAbandoned()
	}
	if loser == nil {
		return candidate
	}
	p.promote(candidate)
	return loser
}

// coldest goes round main, taking a use from each node, until it meets one that has none.
func (p *policy) coldest() (best *node) {
	least := use(maxUses + 1)
	for range maxSteps {
		n := p.main.oldest
		u := n.used()
		if u.count() == 0 {
			return n
		}
		if u.count() < least {
			best, least = n, u.count()
		}
		n.use.Store(uint32(u - 1))
		p.main.requeue(n)
	}
	return best
}

// findAbandoned looks at one node. Without it, main would never yield to keys that
// come back later than the history reaches.
func (p *policy) findAbandoned() *node {
	n := p.main.oldest
	u := n.used()
	if p.age(u) > abandoned+u.count()*abandonedPerUse {
		return n
	}
	if u.count() > 0 {
		p.main.requeue(n)
	}
	return nil
}
