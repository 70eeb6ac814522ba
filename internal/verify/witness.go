package verify

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/internal/poll"
)

const (
	// recovery is the time an instance gets after a stall: the longest that it
	// lets pass between renewals.
	recovery = time.Second
	// defaultTimeout is that of [knell.Config].
	defaultTimeout = 2 * time.Second
)

// Witness pings the servers through the instances' own clients. It tells the
// judge when the machine or a server, and not the cache, may have cost a lease.
// It does not ask the cache, which would then excuse its own misses.
type Witness struct {
	// late is both the pause between pings and the time that one may take. A read
	// waits a quarter of MaxStaleness for a lease, so a stall that makes it load
	// spans both.
	late time.Duration
	// An outage is a silence of more than a lease. An instance has noticed its
	// beginning, or its end, after notice.
	lease, notice time.Duration

	mu sync.Mutex
	// servers holds Redis, and then NATS if there is one.
	servers []*server
	past    trouble
}

type server struct {
	ping func(context.Context) error
	// due is when the oldest unanswered ping was, or is, to be sent.
	due time.Time
}

// trouble says until when misses have a reason. The times may be ahead.
type trouble struct {
	// A stall may cost a lease. An outage may also cost what was being loaded.
	stall, outage time.Time
}

func (t *trouble) extend(stall, outage time.Time) {
	if stall.After(t.stall) {
		t.stall = stall
	}
	if outage.After(t.outage) {
		t.outage = outage
	}
}

// NewWitness returns a witness for instances with the given clients and settings.
// nc may be nil. Unless it runs, it excuses everything.
func NewWitness(rdb redis.UniversalClient, nc *nats.Conn, maxStaleness, timeout time.Duration) *Witness {
	pings := []func(context.Context) error{func(ctx context.Context) error {
		if err := rdb.Ping(ctx).Err(); !redis.IsPermissionError(err) {
			return err
		}
		return nil // A refusal is an answer.
	}}
	if nc != nil {
		pings = append(pings, nc.FlushWithContext)
	}
	return newWitness(maxStaleness, cmp.Or(timeout, defaultTimeout), pings...)
}

func newWitness(maxStaleness, timeout time.Duration, pings ...func(context.Context) error) *Witness {
	lease := min(maxStaleness, 4*recovery)
	w := &Witness{late: lease / 8, lease: lease, notice: max(timeout, lease) + recovery}
	for _, ping := range pings {
		w.servers = append(w.servers, &server{ping: ping})
	}
	return w
}

// Run pings until ctx ends.
func (w *Witness) Run(ctx context.Context) {
	var all sync.WaitGroup
	w.mu.Lock()
	now := time.Now()
	w.past = trouble{now, now} // It cannot speak for what came before.
	for _, s := range w.servers {
		s.due = now
		all.Go(func() { w.watch(ctx, s) })
	}
	w.mu.Unlock()
	all.Wait()
}

func (w *Witness) watch(ctx context.Context, s *server) {
	for ok := true; ok; ok = poll.Sleep(ctx, w.late) {
		limited, cancel := context.WithTimeout(ctx, w.notice)
		if s.ping(limited) == nil {
			w.answered(s)
		}
		cancel()
	}
}

// answered counts from when the ping was due, so that a pause of this process shows too.
func (w *Witness) answered(s *server) {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch now := time.Now(); {
	case now.Sub(s.due) > w.lease:
		w.past.extend(now.Add(w.notice), now.Add(w.notice))
	case now.Sub(s.due) > w.late:
		w.past.extend(now.Add(recovery), time.Time{})
	}
	s.due = time.Now().Add(w.late)
}

// calm returns how long it has been since the last stall and the last outage that
// could cost an instance anything. Neither is positive while they last. One
// server that stays down costs nothing, unless it is Redis and the mode Strict.
func (w *Witness) calm(strict bool) (sinceStall, sinceOutage time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	now, t, down := time.Now(), w.past, 0
	for i, s := range w.servers {
		switch silence := now.Sub(s.due); {
		case silence > w.notice && (i > 0 || !strict):
			down++
			t.extend(s.due.Add(w.notice), s.due.Add(w.notice))
		case silence > w.lease:
			t.extend(now, now)
		case silence > w.late:
			t.extend(now, time.Time{})
		}
	}
	if down == len(w.servers) {
		return 0, 0
	}
	if now.Sub(w.servers[0].due) > w.lease {
		t.extend(t.stall, t.stall) // With no log to replay, an instance drops L1 after a stall.
	}
	return now.Sub(t.stall), now.Sub(t.outage)
}
