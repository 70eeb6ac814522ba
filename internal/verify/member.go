package verify

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/poll"
)

// The source has two caches, which share the tags. The plain one keeps entries
// until they are invalidated. In the other they age fast, are served stale, and
// sometimes fail to load.
const (
	plainCache = "plain"
	agingCache = "aging"
	agingTTL   = 3 * time.Second
	longTTL    = time.Hour
)

func servesStale(key int) bool { return key >= Reserved && key%8 == 7 }

// FullKey returns the name that a key has in Redis and on the bus.
func FullKey(key int) string { return cacheName(key) + ":" + strconv.Itoa(key) }

func cacheName(key int) string {
	if servesStale(key) {
		return agingCache
	}
	return plainCache
}

func tagName(tag int) string { return "group:" + strconv.Itoa(tag) }

var errLoad = errors.New("the source failed")

// cache and client are what a member checks. Tests put broken ones in their place.
type cache interface {
	GetItem(ctx context.Context, key int) (knell.Item[row], error)
	GetMany(ctx context.Context, keys ...int) (map[int]row, error)
	Set(ctx context.Context, key int, value row, opts ...knell.SetOption) error
	Expire(ctx context.Context, keys ...int) error
}

type client interface {
	InvalidateKeys(ctx context.Context, keys ...string) error
	InvalidateTags(ctx context.Context, tags ...string) error
	ExpireTags(ctx context.Context, tags ...string) error
	Clear(ctx context.Context) error
	Sync(ctx context.Context) error
	SyncSource(ctx context.Context, source string) error
	Stats() knell.Stats
}

// Member is a real instance whose reads and writes go through a [Source]'s
// judge. It is safe for concurrent use.
type Member struct {
	source       *Source
	id           int64
	client       client
	plain, aging cache
	publisher    *bus.Publisher

	witness *Witness
	busy    []busyKey
	pages   pages
	quiet   quietCache
	slow    [2]quietCache
	// quietRead is as [busyKey.read], for the quiet keys.
	quietRead [quietKeys]atomic.Int64

	// synced is when the latest SyncSource that has succeeded began.
	synced atomic.Int64
	// stalled is one more than a key whose loads do not end, or zero.
	stalled atomic.Int64
	// lastErr is the latest error that a read should not have returned.
	lastErr atomic.Pointer[error]
}

// Join makes the checker's caches on a client, whose settings must be those of
// the source. Without a publisher the member sends no requests. The witness must
// use the client's connections.
func (s *Source) Join(c *knell.Client, publisher *bus.Publisher, witness *Witness) (*Member, error) {
	m := &Member{source: s, id: s.members.Add(1), client: c, publisher: publisher, witness: witness, busy: make([]busyKey, s.spec.Keys)}
	if err := m.makeQuietCaches(c); err != nil {
		return nil, err
	}
	opts := knell.Options[int, row]{
		Load: m.load, LoadMany: m.loadMany, TTL: longTTL, NotFoundTTL: longTTL, MaxEntries: 2 * s.spec.Keys,
		Follow: s.followed.Name, MaxLag: s.followed.MaxLag,
	}
	var err error
	if m.plain, err = knell.New(c, plainCache, opts); err != nil {
		return nil, err
	}
	opts.TTL, opts.NotFoundTTL, opts.Jitter, opts.RefreshAhead = agingTTL, agingTTL, 0.3, agingTTL/10
	opts.StaleWhileRevalidate, opts.StaleIfError, opts.SoftTimeout = agingTTL/3, longTTL, 10*time.Millisecond
	if m.aging, err = knell.New(c, agingCache, opts); err != nil {
		return nil, err
	}
	if err := m.makePages(c); err != nil {
		return nil, err
	}
	return m, nil
}

// ID returns the number by which violations name the member.
func (m *Member) ID() int { return int(m.id) }

// Err returns the latest of the errors that [Counts.ReadErrors] counts, or nil.
func (m *Member) Err() error {
	if err := m.lastErr.Load(); err != nil {
		return *err
	}
	return nil
}

// Stall makes this member's later loads of a key last until they time out, so
// that it keeps the key's fill lock.
func (m *Member) Stall(key int) { m.stalled.Store(int64(key) + 1) }

func (m *Member) cacheOf(key int) cache {
	if servesStale(key) {
		return m.aging
	}
	return m.plain
}

func (m *Member) load(ctx context.Context, key int) (row, error) {
	rows, err := m.loadMany(ctx, []int{key})
	r, found := rows[key]
	if err == nil && !found {
		err = knell.ErrNotFound
	}
	return r, err
}

// dawdle returns how long a loader waits once it has read.
func dawdle() time.Duration {
	if rand.N(8) == 0 {
		return rand.N(30 * time.Millisecond)
	}
	return 0
}

// loadMany reads first, then dawdles, and names the tags last, which gives an
// invalidation the best chance to be missed.
func (m *Member) loadMany(ctx context.Context, keys []int) (map[int]row, error) {
	pause := dawdle()
	for _, key := range keys {
		m.judgeLoad(key)
		if m.stalled.Load() == int64(key)+1 {
			pause = longTTL
		}
	}
	rows, err := m.source.fetch(ctx, keys)
	if err != nil {
		return nil, err
	}
	if !poll.Sleep(ctx, pause) {
		return nil, ctx.Err()
	}
	if servesStale(keys[0]) && rand.N(4) == 0 {
		return nil, errLoad
	}
	for key, r := range rows {
		if tag, ok := m.source.tagOf(key, r.Version); ok {
			knell.TagKey(ctx, key, tagName(tag))
		}
	}
	return rows, nil
}

// Answer describes one judged read.
type Answer struct {
	From knell.Tier
	// Latest is set if no write of the key was newer than the value.
	Latest bool
}

// Read reads and judges one key.
func (m *Member) Read(ctx context.Context, key int) (Answer, error) {
	var t tally
	defer m.source.add(&t)
	r, err := m.get(ctx, key, &t)
	latest := m.source.subjects[key].version.Load()
	return Answer{r.from, err == nil && (r.absent && absent(key, latest) || !r.absent && r.row.Version == latest)}, err
}

// Sweep reads and judges every key and page. It returns how many of those that never age,
// the quiet ones included, did not come from L1.
func (m *Member) Sweep(ctx context.Context) (misses int, err error) {
	if misses, err = m.sweepQuiet(ctx); err != nil {
		return misses, err
	}
	var missed atomic.Int64
	var reads errgroup.Group
	reads.SetLimit(16) // In a row, the round trips of a cold cache add up.
	sweep := func(ages bool, read func(*tally) (knell.Tier, error)) {
		reads.Go(func() error {
			var t tally
			defer m.source.add(&t)
			from, err := read(&t)
			if err != nil && !errors.Is(err, errLoad) {
				return err
			}
			if from != knell.FromL1 && !ages {
				missed.Add(1)
			}
			return nil
		})
	}
	for key := range m.source.spec.Keys {
		sweep(servesStale(key), func(t *tally) (knell.Tier, error) {
			r, err := m.get(ctx, key, t)
			return r.from, err
		})
	}
	for n := range m.pages.busy {
		sweep(pageAges(n), func(t *tally) (knell.Tier, error) { return m.getPage(ctx, n, t) })
	}
	err = reads.Wait()
	return misses + int(missed.Load()), err
}

func (m *Member) get(ctx context.Context, key int, t *tally) (reading, error) {
	r := reading{member: m.id, key: key, began: m.source.clock.earliest(), synced: m.synced.Load()}
	item, err := m.cacheOf(key).GetItem(ctx, key)
	if r.absent = errors.Is(err, knell.ErrNotFound); err != nil && !r.absent {
		m.failed(ctx, err, t)
		return r, err
	}
	r.row, r.stale, r.from = item.Value, item.Stale, item.Tier
	m.source.judge(&r, t)
	raise(&m.busy[key].read, r.began)
	return r, nil
}

// getMany needs keys of one cache.
func (m *Member) getMany(ctx context.Context, keys []int, t *tally) {
	began, synced := m.source.clock.earliest(), m.synced.Load()
	rows, err := m.cacheOf(keys[0]).GetMany(ctx, keys...)
	if err != nil {
		m.failed(ctx, err, t)
	}
	for _, key := range keys {
		if value, found := rows[key]; found || err == nil {
			m.source.judge(&reading{member: m.id, key: key, began: began, synced: synced, row: value, absent: !found}, t)
			raise(&m.busy[key].read, began)
		}
	}
}

func (m *Member) failed(ctx context.Context, err error, t *tally) {
	if !errors.Is(err, errLoad) && !errors.Is(ctx.Err(), context.Canceled) {
		t[countReadErrors]++
		m.lastErr.Store(&err)
	}
}

// ConfirmCommitted fails unless the member's failed invalidations have since been
// committed. From then on they bind every instance, like those that succeeded.
func (m *Member) ConfirmCommitted(ctx context.Context) error {
	before := m.source.clock.earliest()
	if err := m.client.Sync(ctx); err != nil {
		return err
	}
	if stats := m.client.Stats(); stats.State != knell.Healthy || stats.Pending > 0 {
		return errors.Join(fmt.Errorf("the instance is %s, with %d invalidations pending", stats.State, stats.Pending), stats.Err)
	}
	m.source.confirm(m.id, before)
	return nil
}
