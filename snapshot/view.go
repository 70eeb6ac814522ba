package snapshot

import (
	"maps"
	"slices"
	"strings"
	"time"
)

type record[V any] struct {
	key     string
	value   V
	updated time.Time
}

// unlisted is a record that is in the view although no source lists it.
type unlisted[V any] struct {
	*record[V]
	until time.Time
	// asked is set if it came from FetchOne.
	asked bool
}

// view is the dataset at one moment. It never changes once published.
type view[V any] struct {
	// round numbers the refresh that made it, in order of starting.
	round uint64
	// err is what the sources failed with in that refresh, and failures counts
	// such refreshes in a row.
	err      error
	failures int

	// listings holds each source's last good answer, and listed their merger.
	listings [][]record[V]
	listed   map[string]*record[V]
	keys     []string

	// unlisted is sorted by key, and shares none with listed. It is apart so that
	// adding a record does not copy the dataset.
	unlisted []unlisted[V]
	asked    int
	// pruneAt is the earliest until, if there is one.
	pruneAt time.Time
}

func (v *view[V]) get(key string) (value V, ok bool) {
	if r := v.listed[key]; r != nil {
		return r.value, true
	}
	if i, ok := v.search(key); ok {
		return v.unlisted[i].value, true
	}
	return value, false
}

func (v *view[V]) search(key string) (int, bool) {
	return slices.BinarySearchFunc(v.unlisted, key, func(u unlisted[V], key string) int { return strings.Compare(u.key, key) })
}

func (v *view[V]) len() int { return len(v.keys) + len(v.unlisted) }

func (v *view[V]) list() []V {
	values, rest := make([]V, 0, v.len()), v.unlisted
	for _, key := range v.keys {
		for ; len(rest) > 0 && rest[0].key < key; rest = rest[1:] {
			values = append(values, rest[0].value)
		}
		values = append(values, v.listed[key].value)
	}
	for _, u := range rest {
		values = append(values, u.value)
	}
	return values
}

// merged returns the view that a refresh makes of old, which may be nil.
func merged[V any](old *view[V], round uint64, got answers[V], retainUntil time.Time) *view[V] {
	if old == nil {
		old = &view[V]{listings: make([][]record[V], len(got))}
	}
	v := &view[V]{round: round, err: got.err(), listings: slices.Clone(old.listings), listed: make(map[string]*record[V], len(old.listed))}
	if v.err != nil {
		v.failures = old.failures + 1
	}
	for i, a := range got {
		if a.err == nil {
			v.listings[i] = a.records
		}
		for j := range v.listings[i] {
			if r := &v.listings[i][j]; r.beats(v.listed[r.key]) {
				v.listed[r.key] = r
			}
		}
	}
	v.keys = slices.Sorted(maps.Keys(v.listed))

	kept := slices.DeleteFunc(slices.Clone(old.unlisted), func(u unlisted[V]) bool { return v.listed[u.key] != nil })
	for key, r := range old.listed {
		if v.listed[key] == nil {
			// A copy, or it would keep the whole of the old listing alive.
			kept = append(kept, unlisted[V]{record: new(*r), until: retainUntil})
		}
	}
	slices.SortFunc(kept, func(a, b unlisted[V]) int { return strings.Compare(a.key, b.key) })
	return v.withUnlisted(kept)
}

// beats reports whether r replaces a record that came before it, if any.
func (r *record[V]) beats(earlier *record[V]) bool {
	return earlier == nil || r.updated.After(earlier.updated)
}

// with returns the view with a record from FetchOne, if it is news and there is room.
func (v *view[V]) with(r *record[V], until time.Time, limit int) *view[V] {
	i, known := v.search(r.key)
	if known || v.listed[r.key] != nil || v.asked >= limit {
		return v
	}
	return v.withUnlisted(slices.Concat(v.unlisted[:i], []unlisted[V]{{r, until, true}}, v.unlisted[i:]))
}

// pruned returns the view without the records whose time is up.
func (v *view[V]) pruned() *view[V] {
	if len(v.unlisted) == 0 || time.Until(v.pruneAt) > 0 {
		return v
	}
	now := time.Now()
	return v.withUnlisted(slices.DeleteFunc(slices.Clone(v.unlisted), func(u unlisted[V]) bool { return !now.Before(u.until) }))
}

func (v *view[V]) withUnlisted(records []unlisted[V]) *view[V] {
	next := *v
	next.unlisted, next.asked = records, 0
	for i, u := range records {
		if i == 0 || u.until.Before(next.pruneAt) {
			next.pruneAt = u.until
		}
		if u.asked {
			next.asked++
		}
	}
	return &next
}
