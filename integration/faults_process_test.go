//go:build unix

package integration

import (
	"errors"
	"fmt"
	"strings"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/verify"
)

var processFaults = []fault{
	{"kill-sender", killSender},
	{"kill-lock-holder", killLockHolder},
	{"kill-committer", killCommitter},
	{"freeze-reader", freezeReader},
}

// killSender kills a process whose commit is in Redis and whose event never left it.
func killSender(f *fleet) {
	a, b, c := f.cast()
	key := reserved[3]
	a.nats.Drop(link.Both)
	for _, m := range f.modes {
		before := f.lastLogged(m, key)
		begin[None](a, "Write", f.call(m, key, verify.OpInvalidate))
		f.eventually("the commit", func() error {
			if last := f.lastLogged(m, key); last == "" || last == before {
				return errors.New("the log does not have it")
			}
			return nil
		})
		f.source(m).Committed(key)
	}
	a.kill()
	a.nats.Cut(link.Both)

	f.outlast()
	f.readReserved()
	f.untilGrown("events replayed from the log", replayed, b, c)
	f.untilGrown("events republished", republished, b, c)
	f.servesL1(f.modes, b, c)
	// Strict must get past the registration of the dead.
	f.stage(invalidation(b, succeeds, succeeds))
	a.restart()
}

// lastLogged returns the id of the latest log entry that names a key, if it is recent.
func (f *fleet) lastLogged(m mode, key int) string {
	entries, err := f.admin.XRevRangeN(f.t.Context(), redisKey(m, f.partitionOf(key), "log"), "+", "-", 500).Result()
	f.must(err)
	for _, e := range entries {
		if strings.Contains(fmt.Sprint(e.Values), `"`+verify.FullKey(key)+`"`) {
			return e.ID
		}
	}
	return ""
}

// killLockHolder kills a process for whose load another is waiting.
func killLockHolder(f *fleet) {
	a, b, c := f.cast()
	key := reserved[2]
	f.work(Load{}, a, b, c) // Any other read of the key could take the lock first.
	for _, m := range f.modes {
		ask[None](a, "Stall", f.call(m, key, 0))
		f.eventually("the invalidation", func() error { return b.write(m, key, verify.OpInvalidate) })
	}
	f.outlast()
	b.before = b.status()
	var waiters []func() (verify.Answer, error)
	for _, m := range f.modes {
		begin[verify.Answer](a, "Read", f.call(m, key, 0))
		lock := redisKey(m, f.partitionOf(key), "l:"+verify.FullKey(key))
		f.eventually("the fill lock", func() error { return f.admin.Get(f.t.Context(), lock).Err() })
		waiters = append(waiters, begin[verify.Answer](b, "Read", f.call(m, key, 0)))
	}
	f.untilGrown("a wait for the lock", func(s Status) int64 { return s.Caches["plain"].LockWaits }, b)
	f.work(f.load, b, c)
	a.kill()

	for _, wait := range waiters {
		answer, err := wait()
		if f.must(err); !answer.Latest {
			f.t.Fatalf("the waiter got %+v", answer)
		}
	}
	f.servesL1(f.modes, b, c)
	a.restart()
}

// killCommitter kills a process that has taken requests from the shared
// consumer and could not commit them. They are due long before it redelivers.
func killCommitter(f *fleet) {
	a, b, c := f.cast()
	// An instance that has only just opened may not be pulling yet.
	f.untilConsumer("every process to pull", func(waiting, _ int) bool { return waiting >= len(f.procs) })
	a.redis.Drop(link.ToServer)
	f.stage(request(b), request(c), request(b), request(c))
	// The consumer takes turns, but other traffic may have had the victim's.
	for _, m := range f.modes {
		publisher, err := bus.NewPublisher(f.nc, m.String())
		f.must(err)
		for range 3 * len(f.procs) {
			f.must(publisher.InvalidateKeys(f.t.Context(), "other:key"))
		}
	}
	a.kill()
	a.redis.Cut(link.Both)

	f.outlast()
	f.readReserved()
	f.untilConsumer("requests that the dead process holds", func(_, held int) bool { return held > 0 })
	f.untilGrown("requests committed by others", func(s Status) int64 { return s.RequestsCommitted }, b, c)
	f.servesL1(f.modes, b, c)
	a.restart()
}

func (f *fleet) untilConsumer(what string, cond func(waiting, held int) bool) {
	f.t.Helper()
	for _, m := range f.modes {
		f.eventually(what, func() error {
			consumer, err := f.js.Consumer(f.t.Context(), m.subjects().Stream(), m.subjects().Committer())
			if err != nil {
				return err
			}
			if info := consumer.CachedInfo(); !cond(info.NumWaiting, info.NumAckPending) {
				return fmt.Errorf("%v: %+v", m, info)
			}
			return nil
		})
	}
}

// freezeReader stops a process for longer than its lease. It wakes to reads of
// keys that it holds and that have changed, with no way to hear of it.
func freezeReader(f *fleet) {
	a, b, c := f.cast()
	a.redis.Drop(link.ToClient)
	a.nats.Drop(link.ToClient)
	a.freeze(true)
	f.probeSuccess(b)
	f.servesL1(f.modes, b, c)

	var reads []func() (verify.Answer, error)
	for _, m := range f.modes {
		reads = append(reads, begin[verify.Answer](a, "Read", f.call(m, reserved[0], 0)))
	}
	a.freeze(false)
	for _, wait := range reads {
		answer, err := wait()
		if f.must(err); answer.From != knell.FromLoader || !answer.Latest {
			f.t.Fatalf("on waking, the reader got %+v", answer)
		}
	}
	// The replies from before the freeze arrive now, and must not give a lease.
	a.heal(false)
}
