package scenarios

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/limits"
)

func TestAnErrorNeverMakesABatchAbsent(t *testing.T) {
	t.Parallel()
	errBroken := errors.New("broken")
	for _, cause := range []error{knell.ErrNotFound, errBroken} {
		t.Run(cause.Error(), func(t *testing.T) {
			f := newFleet(t)
			// It gives up at row 3, and never looks at row 4.
			stops := withOptions(func(o *knell.Options[int, string]) {
				o.Load, o.LoadMany = nil, func(_ context.Context, keys []int) (map[int]string, error) {
					rows := make(map[int]string)
					for _, key := range keys {
						if key == 3 {
							return rows, fmt.Errorf("row 3: %w", cause)
						}
						rows[key] = fmt.Sprint("row ", key)
					}
					return rows, nil
				}
			})
			n, peer := f.join(stops, withoutLock), f.join(stops)
			rows, err := n.GetMany(f.ctx, 1, 2, 3, 4)
			wantErr(t, err, cause)
			equal(t, "rows", fmt.Sprint(rows), "map[1:row 1 2:row 2]")
			_, err = peer.Peek(f.ctx, 3)
			wantErr(t, err, knell.ErrMiss)
			peer.expect(4, "row 4", knell.FromLoader)
			// Rows that came with another error may be incomplete.
			peer.expect(1, "row 1", map[error]knell.Tier{knell.ErrNotFound: knell.FromL2, errBroken: knell.FromLoader}[cause])
		})
	}
}

func TestAGetDoesNotTakeABatchsErrorForAnAbsence(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	batch := newGate(t)
	n := f.join(withOptions(func(o *knell.Options[int, string]) {
		o.LoadMany = func(context.Context, []int) (map[int]string, error) {
			batch.pass()
			return nil, knell.ErrNotFound
		}
	}))
	f.db.put(2, "two")
	failed := make(chan error, 1)
	go func() {
		_, err := n.GetMany(f.ctx, 1, 2)
		failed <- err
	}()
	batch.await()
	joiner := n.joinFetch(2)
	batch.open()
	wantErr(t, <-failed, knell.ErrNotFound)
	joiner.expect("two")
}

func TestAnUncachedAbsenceEndsTheStaleValue(t *testing.T) {
	t.Parallel()
	errDown := errors.New("down")
	for name, uncached := range map[string]func(*knell.Options[int, string]){
		"NotFoundTTL": func(o *knell.Options[int, string]) { o.NotFoundTTL = -1 },
		"NoStore": func(o *knell.Options[int, string]) {
			load := o.Load
			o.Load = func(ctx context.Context, key int) (string, error) {
				value, err := load(ctx, key)
				if err != nil {
					knell.NoStore(ctx)
				}
				return value, err
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			stale := withOptions(func(o *knell.Options[int, string]) { o.StaleIfError = time.Hour })
			n, peer := f.join(stale, withOptions(uncached)), f.join(stale)
			f.db.put(1, "one")
			n.expect(1, "one")
			f.db.remove(1)
			must(t, n.Expire(f.ctx, 1))
			_, err := n.Get(f.ctx, 1)
			wantErr(t, err, knell.ErrNotFound)
			f.db.fail(errDown)
			for _, reader := range []*node{n, peer} {
				_, err = reader.Get(f.ctx, 1)
				wantErr(t, err, errDown)
			}
		})
	}
}

func TestAnInvalidNameDoesNotStopTheOthers(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	n, long := f.join(), strings.Repeat("x", 1100)
	c, err := knell.New(n.client, "word", knell.Options[string, string]{Load: func(ctx context.Context, key string) (string, error) {
		knell.Tag(ctx, "words")
		return strings.ToUpper(key), nil
	}})
	must(t, err)
	for name, invalidate := range map[string]func() error{
		"Invalidate":     func() error { return c.Invalidate(f.ctx, "", "a") },
		"Expire":         func() error { return c.Expire(f.ctx, "a", long) },
		"InvalidateKeys": func() error { return n.client.InvalidateKeys(f.ctx, "", "word:a") },
		"InvalidateTags": func() error { return n.client.InvalidateTags(f.ctx, long, "words") },
		"ExpireTags":     func() error { return n.client.ExpireTags(f.ctx, "words", "") },
	} {
		values, err := c.GetMany(f.ctx, "a", long, "b")
		if !errors.Is(err, knell.ErrInvalid) || !strings.Contains(err.Error(), "word:xxx") {
			t.Fatalf("got error %v, want one that names the long key", err)
		}
		equal(t, "values", fmt.Sprint(values), "map[a:A b:B]")
		wantErr(t, invalidate(), knell.ErrInvalid)
		if _, err := c.Peek(f.ctx, "a"); !errors.Is(err, knell.ErrMiss) {
			t.Errorf("after %s: got error %v, want a miss", name, err)
		}
	}
}

func TestAValueWithTooManyTagsIsReturnedUncached(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	n := f.join()
	tags := make([]string, 5*limits.MaxTags)
	for i := range tags {
		tags[i] = ownTag(i)
	}
	f.db.put(1, "full", tags[:limits.MaxTags]...)
	n.expect(1, "full", knell.FromLoader)
	n.expect(1, "full", knell.FromL1)
	f.db.put(2, "over", tags[:limits.MaxTags+1]...)
	n.expect(2, "over", knell.FromLoader)
	n.expect(2, "over", knell.FromLoader)
	equal(t, "oversized", n.Stats().Oversized, 2)

	// A caller from after the invalidation of a tag that was not kept does not take the value.
	f.db.put(3, "old", tags...)
	load := f.db.hold(t, 3)
	leader := n.start(3)
	load.await()
	f.db.put(3, "new", tags...)
	must(t, n.client.InvalidateTags(f.ctx, ownTag(999)))
	joiner := n.joinFetch(3)
	load.open()
	leader.expect("old")
	joiner.expect("new")
}
