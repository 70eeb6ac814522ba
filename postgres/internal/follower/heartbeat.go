package follower

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/knell/knell/postgres/internal/catalog"
	"github.com/knell/knell/postgres/internal/decode"
	"github.com/knell/knell/postgres/internal/pgdial"
)

// beat is a heartbeat: a transaction that follows, in the log, every commit from before since.
type beat struct {
	content string
	since   time.Time
	// Effect clears for changes from before since that are not in the stream.
	decode.Effect
	// open are the transactions that the clear waits for.
	open []uint32
	// incomplete, if set, is why changes may have gone unseen, so that it proves nothing.
	incomplete error
	// position is set when it comes back.
	position pglogrepl.LSN
}

const maxBeats = 4096

// beats are those that have been sent and are not done, oldest first.
type beats struct {
	// sender is secret, since any role can emit a message that looks like a heartbeat.
	sender string
	sent   int

	mu       sync.Mutex
	pending  []*beat
	returned int
}

func (b *beats) start() { b.sender = rand.Text() }

func (b *beats) add(next *beat, digest string) {
	b.sent++
	next.content = fmt.Sprintf("%s %d %s", b.sender, b.sent, digest)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.pending = append(b.pending, next)
}

// claim returns the heartbeat that is due back next, if it has this content.
func (b *beats) claim(content string) *beat {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.returned == len(b.pending) || b.pending[b.returned].content != content {
		return nil
	}
	b.returned++
	return b.pending[b.returned-1]
}

// finish forgets a heartbeat and those before it.
func (b *beats) finish(last *beat) {
	b.mu.Lock()
	defer b.mu.Unlock()
	n := slices.Index(b.pending, last) + 1
	b.pending, b.returned = slices.Delete(b.pending, 0, n), b.returned-n
}

func (b *beats) backlog() (n int, oldest time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.pending) > 0 {
		oldest = time.Since(b.pending[0].since)
	}
	return len(b.pending), oldest
}

// digest is the same for two heartbeats only if nothing happened between them that the stream would not show.
// A crash is such a thing: it can undo an asynchronous commit that loaders have seen.
func (s *session) digest(c *catalog.Catalog) string {
	sum := sha256.Sum256(fmt.Append(nil, s.application, c.Fingerprint(), s.server.Crashed, s.gate.started))
	return fmt.Sprintf("%x", sum[:12])
}

// heartbeater is the state of the goroutine that sends heartbeats.
type heartbeater struct {
	*session
	// What follows from the catalogue is worked out once for each.
	assessed   *catalog.Catalog
	lastDigest string
	incomplete error
	// editAt is when to try again to edit the publication, or zero if it needs nothing.
	editAt time.Time
}

func (s *session) sendHeartbeats(ctx context.Context) error {
	h, names := heartbeater{session: s}, s.slotNames()
	ticker := time.NewTicker(s.tuning.beat)
	defer ticker.Stop()
	var wanted <-chan struct{}
	if s.Preview == nil {
		wanted = s.Sink.ProofWanted()
	}
	for {
		switch n, oldest := s.beats.backlog(); {
		case oldest > s.tuning.maxDelay && !s.slot.permanent:
			return fmt.Errorf("over %v behind, so giving up the slot to free the database's log", s.tuning.maxDelay)
		case n < maxBeats:
			if err := h.beat(ctx); err != nil {
				return err
			}
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-wanted:
		case <-ticker.C:
			if err := h.watchSlots(ctx, names); err != nil {
				return err
			}
		}
	}
}

// watchSlots also notices a shutdown, which ends this connection first and then waits for the stream.
func (h *heartbeater) watchSlots(ctx context.Context, names [2]string) error {
	other := names[0]
	if h.slot.first {
		other = names[1]
	}
	slots, err := h.readSlots(ctx, [2]string{h.slot.name, other})
	if err != nil {
		return err
	} else if slots[0].holder != h.replication.PID() {
		return errSlotLost
	}
	h.peer.see(slots[1], h.application)
	h.inbox.filled.send()
	return nil
}

func (h *heartbeater) beat(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, pgdial.Timeout)
	defer cancel()
	b := &beat{since: time.Now()}
	if h.beats.sent == 0 && h.slot.resumedAt == 0 && h.Preview == nil {
		// One that committed just before the slot began is not in the stream, and may not be visible yet.
		if b.open, err = openTransactions(ctx, h.control); err != nil {
			return err
		}
		b.AddClear(h.Rules.Cover(), h.cause)
	}
	if err := h.watchCatalog(ctx, &b.Effect); err != nil {
		return err
	}
	b.incomplete = h.incomplete
	h.beats.add(b, h.lastDigest)
	if _, err := h.control.Exec(ctx, "SELECT pg_logical_emit_message(true, $1::text, $2::text)", decode.HeartbeatPrefix, b.content); err != nil {
		return fmt.Errorf("send a heartbeat: %w", err)
	}
	return nil
}

// watchCatalog adds a clear for each table whose rows may have changed unlogged.
func (h *heartbeater) watchCatalog(ctx context.Context, effect *decode.Effect) error {
	before := h.catalog.Load()
	now, err := before.Refresh(ctx, h.control)
	if err != nil {
		return err
	}
	if now == h.assessed && (h.editAt.IsZero() || time.Now().Before(h.editAt)) {
		return nil
	}
	if err := catalog.CheckStandbyNames(now.StandbyNames, h.application); err != nil {
		return err
	}
	now, unpublished := h.publish(ctx, now, false)
	if now.Publication.Fingerprint() != before.Publication.Fingerprint() {
		return errPublication
	}
	for i, t := range now.Tables {
		if t.Fingerprint() != before.Tables[i].Fingerprint() {
			effect.AddClear(t.Rule.Cover(), decode.Schema)
		}
	}
	var hiding []catalog.Problem
	for _, p := range now.Problems() {
		if p.Hides {
			hiding = append(hiding, p)
		} else if now != h.assessed {
			h.Log.Warn("the rules no longer fit a table, so its changes may clear caches", "error", p.Err)
		}
	}
	h.assessed, h.lastDigest, h.incomplete, h.editAt = now, h.digest(now), cmp.Or(catalog.Join(hiding), unpublished), time.Time{}
	if unpublished != nil {
		// Each try that fails is a line in the server's log.
		h.editAt = time.Now().Add(5 * h.tuning.retry)
	}
	h.catalog.Store(now)
	return nil
}
