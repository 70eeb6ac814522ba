package verify

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/knell/knell/internal/follow"
)

// Database stores a source's versions. Nobody tells knell of its writes: a follower
// must turn a key's row into [FullKey], and a tag's into "group:" and its number.
type Database interface {
	// Read returns those of a cache's keys that have a row, all from one snapshot.
	Read(ctx context.Context, cache string, keys []int) (map[int]Versions, error)
	// Write commits keys and tags in one transaction. After an error it must not commit later.
	Write(ctx context.Context, c Contents) error
	// AwaitReadable returns once Read shows every commit so far, as on a replica it may not.
	AwaitReadable(ctx context.Context) error
}

// Versions are those of a key, of its tag, and of the namespace.
type Versions struct{ Key, Tag, Namespace uint64 }

// Contents are some or all of what a [Database] holds.
type Contents struct {
	Keys []KeyRow
	// Tags has the version of each tag, by its number.
	Tags map[int]uint64
	// Namespace is zero in a [Database.Write], which never changes it.
	Namespace uint64
}

// KeyRow is one version of a key.
type KeyRow struct {
	Cache   string
	Key     int
	Version uint64
	// Tag is negative if it has none.
	Tag int
	// Absent is set if there is to be no row.
	Absent bool
}

// Followed is a database, and what the caches put in [knell.Options] to follow it.
type Followed struct {
	Database Database
	Name     string
	MaxLag   time.Duration
}

// NewFollowedSource returns a source whose members load from a database and write
// only to it. Fill the database with [Source.Rewrite] first.
func NewFollowedSource(spec Spec, f Followed) (*Source, error) {
	s, err := NewSource(spec)
	if err = cmp.Or(err, follow.Check(f.Name, f.MaxLag)); err != nil {
		return nil, err
	}
	s.followed = f
	return s, nil
}

// bound is how long a write may take to reach every instance.
func (s *Source) bound() time.Duration { return cmp.Or(s.followed.MaxLag, s.spec.MaxStaleness) }

// fetch returns the rows of those keys, all of one cache, that are not absent.
func (s *Source) fetch(ctx context.Context, keys []int) (map[int]row, error) {
	rows := make(map[int]row, len(keys))
	if s.followed.Database == nil {
		for _, key := range keys {
			if r := s.read(key); !absent(key, r.Version) {
				rows[key] = r
			}
		}
		return rows, nil
	}
	found, err := s.followed.Database.Read(ctx, cacheName(keys[0]), keys)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errLoad, err)
	}
	for key, v := range found {
		rows[key] = row{Key: key, Version: v.Key, TagVersion: v.Tag, Clears: v.Namespace}
	}
	return rows, nil
}

// Rewrite gives the namespace a new version, which apply must commit in every
// row, by whatever means. It gets the latest version of everything, and so can
// also restore what a database has lost, if nothing else writes meanwhile.
func (s *Source) Rewrite(ctx context.Context, apply func(context.Context, Contents) error) error {
	readable, err := s.commit(ctx, []int{s.namespaceSubject()}, func(ctx context.Context, c Contents) error {
		for subject := range s.namespaceSubject() {
			s.include(&c, subject)
		}
		return apply(ctx, c)
	})
	if err != nil {
		return err
	}
	return readable()
}

func (s *Source) include(c *Contents, subject int) {
	switch version := s.subjects[subject].version.Load(); {
	case subject < s.spec.Keys:
		tag, tagged := s.tagOf(subject, version)
		if !tagged {
			tag = -1
		}
		c.Keys = append(c.Keys, KeyRow{cacheName(subject), subject, version, tag, absent(subject, version)})
	case subject < s.namespaceSubject():
		c.Tags[subject-s.spec.Keys] = version
	default:
		c.Namespace = version
	}
}

// noMember holds a subject for a writer that is no instance.
const noMember = -1

// commit writes those of the subjects that are not busy. If it succeeds, readable must be
// called. That starts MaxLag once loaders can see the commit, since no cache is newer than its loader.
func (s *Source) commit(ctx context.Context, subjects []int, apply func(context.Context, Contents) error) (readable func() error, err error) {
	var writes []write
	var touches []func(bool)
	c := Contents{Tags: map[int]uint64{}}
	for _, subject := range subjects {
		if w, ok := s.begin(subject, OpCommit, noMember); ok {
			writes, touches = append(writes, w), append(touches, s.touch(subject))
			s.include(&c, subject)
		}
	}
	if len(writes) == 0 {
		return nil, errBusy
	}
	err = apply(ctx, c)
	returned := s.clock.latest()
	if err != nil {
		returned = abandoned
		s.counts[countUnconfirmed].Add(int64(len(writes)))
	}
	s.counts[countWrites].Add(int64(len(writes)))
	for _, w := range writes {
		w.returned.Store(returned)
	}
	release := func(due instant) {
		for i, w := range writes {
			w.due.Store(due)
			touches[i](true)
			s.subjects[w.subject].holder.Store(0)
		}
	}
	if err != nil {
		release(0)
		return nil, err
	}
	return func() error {
		err, due := s.followed.Database.AwaitReadable(ctx), instant(0)
		if err == nil {
			due = s.clock.latest() + int64(s.followed.MaxLag)
		}
		release(due)
		return err
	}, nil
}

// commitOnce is [Member.writeOnce] for a followed source. The member only reads.
func (m *Member) commitOnce(ctx context.Context, rng *rand.Rand) {
	s := m.source
	pick := func() int { return Reserved + rng.IntN(s.spec.Keys-Reserved) }
	key := pick()
	tag, _ := s.tagOf(key, s.subjects[key].version.Load())
	subjects := []int{key}
	switch rng.IntN(16) {
	case 0:
		subjects = []int{s.tagSubject(tag)}
	case 1:
		subjects = []int{key, pick(), pick(), s.tagSubject(tag)}
	}
	readable, err := s.commit(ctx, subjects, s.followed.Database.Write)
	if err != nil {
		return // The source has recorded it.
	}
	var waiting sync.WaitGroup
	defer waiting.Wait()
	waiting.Go(func() { _ = readable() }) // After an error the commit is never due.

	// SyncSource hurries its instance along, so some instances never call it.
	if m.id%2 == 1 && rng.IntN(4) == 0 {
		m.syncSource(ctx)
	}
	var t tally
	defer s.add(&t)
	_, _ = m.getPage(ctx, s.pageOf(key), &t) // They count their errors.
	_, _ = m.get(ctx, key, &t)
}

// syncSource binds the member's later reads to every commit so far, if a follower catches up soon.
func (m *Member) syncSource(ctx context.Context) {
	s := m.source
	ctx, cancel := context.WithTimeout(ctx, s.followed.MaxLag)
	defer cancel()
	if began := s.clock.earliest(); m.client.SyncSource(ctx, s.followed.Name) == nil {
		raise(&m.synced, began)
		s.counts[countSyncs].Add(1)
	}
}
