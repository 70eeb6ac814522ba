package follower

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/poll"
	"github.com/knell/knell/internal/split"
	"github.com/knell/knell/postgres/internal/decode"
)

// A commit is nearly always visible by the second look, and a replica's within milliseconds.
const (
	firstPause = 100 * time.Microsecond
	maxPause   = 20 * time.Millisecond
)

// delivery is the state of the goroutine that invalidates.
type delivery struct {
	*session
	backlog
	// leader is the peer's process while this follower stands by, and otherwise zero.
	leader uint32
	// progressed is when the leader was last seen to do some of the backlog.
	progressed time.Time
	// looked is when standBy last ran, which it does at each heartbeat.
	looked time.Time
	// leadUntil keeps this follower from making way for a peer that has let it down.
	leadUntil time.Time
	// replicaBroke is set from a replica's failure until the clear that follows. If
	// it restarted, it may have gone back, and shown rows that were invalidated already.
	replicaBroke bool
}

func (s *session) deliver(ctx context.Context) error {
	now := time.Now()
	d := &delivery{session: s, backlog: backlog{limit: s.tuning.maxBacklog}, leader: s.peer.view().process, progressed: now, looked: now}
	for pause := firstPause; ; {
		for _, c := range s.inbox.drain() {
			if err := d.add(c); err != nil {
				return err
			}
		}
		d.standBy()
		if d.leader != 0 || len(d.commits) == 0 {
			select {
			case <-ctx.Done():
				return ctx.Err()
			case <-s.inbox.filled:
				continue
			}
		}
		began, waiting := time.Now(), len(d.commits)
		moved, err := d.advance(ctx)
		switch {
		case err != nil:
			return err
		case moved:
			pause = firstPause
			s.inbox.gather(ctx, gatherTime(waiting-len(d.commits), len(d.commits), time.Since(began)))
		case poll.Sleep(ctx, pause):
			pause = min(2*pause, maxPause)
		default:
			return ctx.Err()
		}
	}
}

// standBy drops what the peer has done, and decides which of the two does the
// rest. Both may for a moment, which costs misses and nothing else.
func (d *delivery) standBy() {
	peer, now := d.peer.view(), time.Now()
	// While this process was paused it could see no progress, so that time does not count against the leader.
	if paused := now.Sub(d.looked) - d.tuning.takeover/4; paused > 0 {
		d.progressed = d.progressed.Add(paused)
	}
	d.looked = now
	if d.leader == 0 {
		// Only a peer that works for itself gets ahead.
		if confirmed := pglogrepl.LSN(d.confirmed.Load()); d.slot.first || confirmed == 0 || !peer.moved || peer.latest <= confirmed || now.Before(d.leadUntil) {
			return
		}
		d.leader, d.progressed = peer.process, now
	}
	// The slot shows that the work was done under these rules, and the proof that it was done in this Redis and NATS.
	n := countUntil(d.commits, func(c *commit) bool { return c.Commit > peer.done || !d.Sink.HasProof(c.arrived) })
	if d.finish(d.take(n), Standby); n > 0 || len(d.commits) == 0 {
		d.progressed = now
	}
	switch {
	case peer.process != d.leader:
		d.leader = 0
	case now.Sub(d.progressed) > d.tuning.takeover:
		if d.leader = 0; d.commits[0].Commit <= peer.done {
			d.leadUntil = now.Add(30 * d.tuning.takeover)
			d.Log.Warn("the other follower's proofs do not arrive here; if it serves another Redis, give each its own source name")
		}
	}
}

// advance invalidates the first commits, if they pass the gate. Its error ends the session.
func (d *delivery) advance(ctx context.Context) (moved bool, err error) {
	n, err := d.gate.visible(ctx, d.commits)
	if err != nil || n == 0 {
		return false, err
	}
	replayed, err := d.gate.replayed(ctx, d.tuning.retry)
	if err != nil {
		d.replicaBroke = true
		return false, d.pauseAfter(ctx, err)
	}
	n = countUntil(d.commits[:n], func(c *commit) bool { return c.End > replayed })
	if n == 0 {
		return false, nil
	}
	if d.replicaBroke {
		d.commits[0].AddClear(d.Rules.Cover(), decode.Replica)
		d.replicaBroke = false
	}
	if d.Preview != nil {
		for _, c := range d.commits[:n] {
			if c.Rows > 0 || !c.Empty() {
				d.Preview(c.Transaction)
			}
		}
	} else if n, err = d.invalidate(ctx, d.commits[:n]); err != nil {
		return false, d.pauseAfter(ctx, fmt.Errorf("invalidate: %w", err))
	}
	d.finish(d.take(n), Active)
	return true, nil
}

// pauseAfter reports a failure that the session outlasts, and pauses.
func (d *delivery) pauseAfter(ctx context.Context, err error) error {
	if ctx.Err() == nil {
		d.status.set(Failing, err)
		poll.Sleep(ctx, d.tuning.beat)
	}
	return ctx.Err()
}

// invalidate does as many of the first commits as fit in one call, and returns how many.
func (d *delivery) invalidate(ctx context.Context, commits []*commit) (n int, err error) {
	var all decode.Effect
	for names := 0; n < len(commits) && names < d.tuning.maxNames; n++ {
		c := commits[n]
		all.Changes, names = append(all.Changes, c.Changes...), names+c.Names()
		all.AddClear(c.Clear, c.Causes...)
	}
	names := 0
	for _, change := range merge(append(all.Changes, all.Clear)) {
		if err := d.Sink.Invalidate(ctx, change); err != nil {
			return 0, err
		}
		names += change.Len()
	}
	if len(all.Causes) > 0 {
		d.Log.Info("cleared", "causes", all.Causes, "namespace", all.Clear.All, "caches", all.Clear.Caches)
	}
	d.status.update(func(stats *Stats) {
		stats.Names += int64(names)
		for _, cause := range all.Causes {
			stats.Clears[cause]++
		}
	})
	return n, nil
}

// merge returns at most a hard change and a soft one, with no name twice.
func merge(changes []coherence.Change) (merged []coherence.Change) {
	for _, chunk := range split.Chunks(changes...) {
		if len(merged) == 0 || merged[len(merged)-1].Soft != chunk.Soft {
			merged = append(merged, chunk)
			continue
		}
		c := &merged[len(merged)-1]
		c.Keys, c.Tags, c.Caches = append(c.Keys, chunk.Keys...), append(c.Tags, chunk.Tags...), append(c.Caches, chunk.Caches...)
	}
	return merged
}

// finish acts on the last heartbeat among commits that are done.
func (d *delivery) finish(done []*commit, as State) {
	var b *beat
	for _, c := range slices.Backward(done) {
		b = cmp.Or(b, c.beat)
	}
	if b == nil {
		return
	}
	d.beats.finish(b)
	d.confirmed.Store(uint64(b.position))
	d.report.send()
	if b.incomplete != nil {
		d.status.set(Failing, b.incomplete)
		return
	}
	if as == Active && d.Preview == nil {
		d.Sink.Prove(b.since)
	}
	d.status.reached(b.position, b.since)
	d.status.set(as, nil)
}
