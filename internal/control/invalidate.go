package control

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/split"
)

const (
	// A round trip carries maxPipeline scripts of about scriptNames names: eight
	// times what the stated load brings in that time, so that a backlog drains.
	maxPipeline = 8
	scriptNames = 1000
	maxPieces   = 1 << 16
)

var errBacklog = errors.New("too many invalidations are waiting")

// writes are the instance's own invalidations. Those that arrive while a commit
// is in flight share the next one, and its event.
type writes struct {
	calls map[CallID]*write
	// finished are operations whose records are yet to be removed.
	finished  []string
	finishing bool
	packed    packed
}

// write is one call. It ends when nothing is open.
type write struct {
	id     CallID
	change coherence.Change
	origin Origin
	// open counts its pieces, and what it waits for after committing them.
	open, uncommitted int
	// redisErr is why something was not committed, and queueErr why it was not queued either.
	redisErr, queueErr, unreplicated error
}

// piece is the part of a write that one partition gets in one script.
type piece struct {
	coherence.Change
	w *write
	// whole is set on partition 0 for a change that the other partitions get afterwards.
	whole *coherence.Change
	op    *operation
}

// operation is a change to every partition. Partition 0 gets it first and keeps
// a record, so that others finish it if this process dies.
type operation struct {
	ids  []string
	open int
}

// commits is a partition's queue of pieces.
type commits struct {
	queue, sending []piece
	sent           []preparedCommit
	rejections     int
	// These writes wait for replicas: the first for the next call, the second for the one in flight.
	unreplicated, replicating []*write
}

func (in Invalidate) step(m *Machine) {
	if w := m.beginWrite(in.ID, in.Change, in.Origin); w != nil {
		for _, c := range split.Chunks(in.Change) {
			if split.Spreads(c) && len(m.parts) > 1 {
				m.enqueue(m.parts[0], piece{Change: c, w: w, whole: &c})
			} else {
				m.spread(m.parts, piece{Change: c, w: w})
			}
		}
		m.release(w)
	}
}

func (in Wrote) step(m *Machine) {
	w := m.beginWrite(in.ID, in.Change, Origin{})
	if w == nil {
		return
	}
	p, sent := m.parts[in.Commit.Position.Partition], preparedCommit{Invalidation: keyspace.Invalidation{Change: in.Change, Payload: in.Payload}}
	w.open++
	w.uncommitted++
	m.written(p, []piece{{Change: in.Change, w: w}}, []preparedCommit{sent}, Committed{Commits: []keyspace.Commit{in.Commit}})
	m.release(w)
}

// beginWrite returns a write that the caller must release, or nil if it is too late.
func (m *Machine) beginWrite(id CallID, c coherence.Change, origin Origin) *write {
	if m.stage >= leaving {
		m.emit(Done{ID: id, Err: ErrClosed})
		return nil
	}
	m.counts.Invalidations++
	m.writes.calls[id] = &write{id: id, change: c, origin: origin, open: 1}
	return m.writes.calls[id]
}

// Event returns the event that a write of this instance commits.
func (c Config) Event(change coherence.Change, origin Origin) bus.Event {
	e := bus.Event{Change: change, Sent: origin.Sent, Trace: origin.Trace}
	if c.Strict {
		e.Ack = c.Instance
	}
	return e
}

func (m *Machine) spread(parts []*partition, pc piece) {
	for _, p := range parts {
		m.enqueue(p, pc)
	}
}

func (m *Machine) enqueue(p *partition, pc piece) {
	if pc.Change = split.In(pc.Change, p.index, len(m.parts)); pc.Empty() {
		return
	}
	pc.w.open++
	pc.w.uncommitted++
	if pc.op != nil {
		pc.op.open++
	}
	if len(p.commits.queue) < maxPieces {
		p.commits.queue = append(p.commits.queue, pc)
		return
	}
	m.overran(Backlog)
	m.endPieces(p, []piece{pc}, nil, errBacklog)
}

func (m *Machine) advanceCommits(p *partition) {
	c := &p.commits
	if len(c.replicating) == 0 && len(c.unreplicated) > 0 {
		c.replicating, c.unreplicated = c.unreplicated, nil
		m.emit(AwaitReplicas{Partition: p.index, Want: m.cfg.WaitReplicas, For: m.cfg.Timeout / 2})
	}
	if len(c.queue) == 0 {
		return
	}
	if failed := c.queue; p.down != nil {
		c.queue = nil
		m.endPieces(p, failed, nil, p.down)
		return
	}
	if len(c.sending) > 0 {
		return
	}
	var changes []coherence.Change
	var origin Origin
	for names := 0; len(changes) < len(c.queue) && names < (maxPipeline-1)*scriptNames; {
		pc := c.queue[len(changes)]
		changes, names = append(changes, pc.Change), names+max(pc.Len(), 1)
		origin.Trace = cmp.Or(origin.Trace, pc.w.origin.Trace)
	}
	c.sending, c.queue = c.queue[:len(changes):len(changes)], c.queue[len(changes):]
	origin.Sent = c.sending[0].w.origin.Sent
	for _, inv := range m.pack(changes, origin) {
		if p.index == 0 && len(m.parts) > 1 && split.Spreads(inv.Change) {
			inv.Op = coherence.Epoch(m.rand.Uint64()).String()
		}
		c.sent = append(c.sent, preparedCommit{Invalidation: inv})
	}
	m.commit(p, ForWrites, c.sent)
}

// packed is some changes, and the invalidations that they became.
type packed struct {
	changes []coherence.Change
	origin  Origin
	as      []keyspace.Invalidation
}

// pack does its work once for the partitions that get the same tags at the same time.
func (m *Machine) pack(changes []coherence.Change, origin Origin) []keyspace.Invalidation {
	last := &m.writes.packed
	if last.origin != origin || !slices.EqualFunc(last.changes, changes, sameChange) {
		*last = packed{changes: changes, origin: origin}
		for _, change := range split.Chunks(changes...) {
			e := m.cfg.Event(change, origin)
			last.as = append(last.as, keyspace.Invalidation{Change: change, Payload: e.Payload()})
		}
	}
	return last.as
}

func sameChange(a, b coherence.Change) bool {
	return a.All == b.All && a.Soft == b.Soft && slices.Equal(a.Keys, b.Keys) && slices.Equal(a.Tags, b.Tags) && slices.Equal(a.Caches, b.Caches)
}

func (m *Machine) commit(p *partition, purpose Purpose, commits []preparedCommit) {
	invs := make([]keyspace.Invalidation, len(commits))
	for i, c := range commits {
		invs[i] = c.Invalidation
	}
	m.emit(Commit{Purpose: purpose, Known: m.Known(p.index), Invalidations: invs})
}

func (in Committed) step(m *Machine) {
	p := m.parts[in.Partition]
	if in.Purpose == ForPending {
		m.drainAnswered(p, in)
		return
	}
	pieces, sent := p.commits.sending, p.commits.sent
	if m.retryRejected(p, in, sent, &p.commits.rejections) {
		return
	}
	p.commits.sending, p.commits.sent = nil, nil
	m.written(p, pieces, sent, in)
}

// committed applies and publishes the events that Redis has taken.
func (m *Machine) committed(p *partition, sent []preparedCommit, in Committed) error {
	for i, c := range in.Commits {
		if p.history.retiredAt(c.Head.Epoch) != 0 {
			return errRetired
		}
		if c.Status == keyspace.Committed {
			e := bus.Event{Position: c.Position, Change: sent[i].Change, Relayed: sent[i].relayed}
			m.apply(p, &e, 0)
			m.post(p, ownEvent{e.Position, e.Change, sent[i].Payload, m.now})
		}
	}
	return in.Err
}

func (m *Machine) written(p *partition, pieces []piece, sent []preparedCommit, in Committed) {
	err := m.committed(p, sent, in)
	if err != nil {
		RedisFailed{p.index, err}.step(m)
	} else if m.cfg.Strict {
		for _, c := range in.Commits {
			m.expectAcks(p, c, pieces)
		}
	}
	if err == nil && m.cfg.WaitReplicas > 0 {
		for _, pc := range pieces {
			pc.w.open++
			p.commits.unreplicated = append(p.commits.unreplicated, pc.w)
		}
	}
	var op *operation
	for _, c := range sent {
		if c.Op != "" {
			op = cmp.Or(op, &operation{})
			op.ids = append(op.ids, c.Op)
		}
	}
	m.endPieces(p, pieces, op, err)
}

// endPieces ends pieces that were committed or have failed, and sends on to the
// other partitions what partition 0 had first. op holds their records, if any.
func (m *Machine) endPieces(p *partition, pieces []piece, op *operation, err error) {
	if op != nil {
		op.open++
		defer m.releaseOp(op)
	}
	for _, pc := range pieces {
		if err != nil {
			m.addOwnPending(p, pc.Change)
			m.awaitHandOver(pc.w, err)
		}
		if pc.whole != nil {
			m.spread(m.parts[1:], piece{Change: *pc.whole, w: pc.w, op: op})
		}
		if pc.op != nil {
			m.releaseOp(pc.op)
		}
		pc.w.uncommitted--
		m.release(pc.w)
	}
}

func (in Replicated) step(m *Machine) {
	c := &m.parts[in.Partition].commits
	for _, w := range c.replicating {
		if in.Err != nil {
			w.unreplicated = fmt.Errorf("%w: %w", ErrNotReplicated, in.Err)
		}
		m.release(w)
	}
	c.replicating = nil
}

// release ends a write once it waits for nothing more.
func (m *Machine) release(w *write) {
	if w.open--; w.open > 0 {
		return
	}
	done := Done{Queued: w.redisErr != nil && w.queueErr == nil, Err: w.unreplicated}
	switch {
	case w.queueErr != nil:
		done.Err = fmt.Errorf("invalidation applied here only, and will be retried: %w; NATS: %w", Unavailable(w.redisErr), w.queueErr)
	case done.Queued && (m.cfg.Strict || m.cfg.WaitReplicas > 0 || Refuses(w.redisErr)):
		done.Err = fmt.Errorf("invalidation queued, but not committed: %w", Unavailable(w.redisErr))
	}
	if done.Queued && w.id != 0 {
		m.counts.Queued++
	}
	m.answer(w, done)
}

func (m *Machine) answer(w *write, done Done) {
	if done.ID, w.id = w.id, 0; done.ID != 0 {
		delete(m.writes.calls, done.ID)
		m.emit(done)
	}
}

// abandonWrite answers at once. What is not confirmed must hold here all the same.
func (m *Machine) abandonWrite(w *write, cause error) {
	if w.uncommitted == 0 && w.redisErr == nil {
		m.answer(w, Done{Err: fmt.Errorf("invalidation committed, but not yet applied everywhere: %w", cause)})
		return
	}
	// Packing copies the names, which are the caller's again once it has its answer.
	for _, chunk := range split.Chunks(w.change) {
		for _, p := range m.parts {
			if c := split.In(chunk, p.index, len(m.parts)); !c.Empty() && w.uncommitted > 0 {
				m.addOwnPending(p, c)
			}
		}
	}
	m.answer(w, Done{Err: fmt.Errorf("invalidation not confirmed, and will be retried: %w", cause)})
}

// maxOpTime is how long a sender has for an operation before others finish it.
// It needs four round trips, two of them in queues.
func (m *Machine) maxOpTime() time.Duration { return 2*m.cfg.Interval() + 4*m.redisTrip.usual }

// resume takes on operations that their senders left half done.
func (m *Machine) resume(ops map[string]string) {
	for _, id := range slices.Sorted(maps.Keys(ops)) {
		c := everything
		if e, err := bus.ParsePayload([]byte(ops[id])); err == nil {
			c = e.Change
		}
		op := &operation{ids: []string{id}, open: 1}
		m.spread(m.parts[1:], piece{Change: c, w: &write{}, op: op})
		m.releaseOp(op)
	}
}

func (m *Machine) releaseOp(op *operation) {
	if op.open--; op.open == 0 {
		m.writes.finished = append(m.writes.finished, op.ids...)
	}
}

func (m *Machine) advanceOps() {
	if w := &m.writes; !w.finishing && len(w.finished) > 0 {
		m.emit(FinishOps{Ops: w.finished})
		w.finished, w.finishing = nil, true
	}
}

func (OpsFinished) step(m *Machine) { m.writes.finishing = false }
