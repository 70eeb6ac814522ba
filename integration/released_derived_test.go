//go:build unix

package integration

import (
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/redisio"
)

// In the steps with pages, the writer is the released version and the reader today's.

func (p *peer) shows(key, want string) {
	p.t.Helper()
	p.answers(want, "page", key)
}

func (m *mixed) restartReader() {
	m.t.Helper()
	m.reader.stop()
	m.reader = m.start(m.reader.version)
}

// derive leaves a page from "old" in both tiers, and "new" at the source.
func (m *mixed) derive(key string) {
	m.t.Helper()
	m.settle()
	m.row(key, "old")
	m.reader.shows(key, "old loader")
	m.reader.shows(key, "old l1")
	m.row(key, "new")
}

func (m *mixed) pagesDieWithTheirInputs() {
	// Left alone, a page does come from L2.
	m.derive("input")
	m.restartReader()
	m.reader.shows("input", "old l2")

	for _, verb := range []string{"invalidate", "invalidate-tag", "set", "request", "clear-cache", "clear"} {
		key := "input-" + verb
		m.derive(key)
		m.writer.do(verb, key, "new")
		m.settle()
		m.reader.shows(key, "new loader")
	}

	m.derive("input-expire")
	m.writer.do("expire", "input-expire")
	m.settle()
	m.reader.shows("input-expire", "old stale")
}

// Either version may commit a request, so the reader is away for this one.
func (m *mixed) pageDiesWithARequestThatTheWriterCommits() {
	const key = "input-requested"
	m.derive(key)
	m.reader.stop()
	m.writer.do("request", key)
	m.writer.do("sync")
	m.reader = m.start(m.reader.version)
	if stamps := m.redis.Client(m.t).Keys(m.t.Context(), "*:k:product:"+key).Val(); len(stamps) != 1 {
		m.t.Fatalf("the input's stamps are %q, but the released version removes none", stamps)
	}
	m.row(key, "new")
	m.reader.shows(key, "new loader")
}

func (m *mixed) pageIsAMissForTheWriter() {
	const key = "input-shared"
	m.derive(key)
	m.writer.shows(key, "old loader")
	m.writer.shows(key, "old l1")
	m.writer.reads(key, "old l1")
	// What it stored in the page's place is an ordinary entry.
	m.restartReader()
	m.reader.shows(key, "old l2")
}

// Each version waits for a lock that is marked as blocked, and sees when it is void.
func (m *mixed) blockedLockIsALock() {
	t, ctx, rdb := m.t, m.t.Context(), m.redis.Client(m.t)
	space := keyspace.New(rdb, keyspace.Options{Namespace: mixedNamespace, Settings: coherence.Settings{Partitions: 1, MaxStaleness: time.Hour}})
	block := func(key string) {
		m.row(key, "old")
		name, holder := "product:"+key, space.NewID()
		read, err := redisio.NewStore(space).Get(ctx, name)
		check(t, err)
		for _, script := range []keyspace.Invocation{space.Lock(name, holder, read.Head.Epoch, read.Entry.Version, time.Hour, false).Invocation, space.HoldBlocked(name, holder, time.Hour)} {
			_, err = space.Send(ctx, []keyspace.Invocation{script})
			check(t, err)
		}
		holders, err := space.LockHolders(ctx, 0, []string{name})
		if check(t, err); holders[0] != (keyspace.Holder{Name: holder, Blocked: true}) {
			t.Fatalf("the lock is with %+v", holders[0])
		}
	}
	waits := func(want int64) {
		t.Helper()
		if got := m.reader.stats().Caches["product"].LockWaits; got != want {
			t.Fatalf("%s has waited for %d locks, want %d", m.reader.name, got, want)
		}
	}
	block("void")
	m.writer.do("invalidate", "void")
	m.settle()
	m.reader.reads("void", "old loader")
	waits(0)

	block("held")
	m.reader.reads("held", "old loader")
	waits(1)
	m.writer.reads("held", "old l2")
}
