package entries

import (
	"slices"
	"testing"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/l1"
	"github.com/knell/knell/tagindex"
)

func newStore(t *testing.T) (*Store[string], *tagindex.Cells) {
	cells := make([]tagindex.Cells, 1)
	s, err := New[string](Keys{}, cells, l1.Budget{Entries: 10})
	if err != nil {
		t.Fatal(err)
	}
	return s, &cells[0]
}

func entry(value string, epoch coherence.Epoch, write, tick uint64) Entry[string] {
	return Entry[string]{Value: value, Header: Header{
		Version: coherence.Version{Epoch: epoch, Write: write},
		Basis:   coherence.Basis{Seq: 5, Tick: tick}, Deadlines: Deadlines{100, 100, 100},
	}}
}

func TestOlderWriteNeverReplacesANewerOne(t *testing.T) {
	for name, test := range map[string]struct {
		second Entry[string]
		now    coherence.Instant
		want   string
	}{
		"older version, read later":   {entry("second", 1, 4, 9), 1, "first"},
		"newer version, read earlier": {entry("second", 1, 6, 1), 1, "second"},
		"unstored, begun earlier":     {entry("second", 2, 9, 1), 1, "first"},
		"unstored, begun later":       {entry("second", 2, 1, 9), 1, "second"},
		"the first is dead":           {entry("second", 1, 4, 1), 100, "second"},
	} {
		s, _ := newStore(t)
		s.Put("k", entry("first", 1, 5, 5), nil, 1)
		s.Put("k", test.second, nil, test.now)
		if got := s.Find("k").Value; got != test.want {
			t.Errorf("%s: got %s, want %s", name, got, test.want)
		}
	}
}

// Expiring, extending and resizing each replace an entry with a copy.
func TestCopiesKeepTheirCells(t *testing.T) {
	s, cells := newStore(t)
	s.Put("k", entry("value", 1, 1, 1), []string{"t"}, 1)
	s.Extend("k", &s.Find("k").Header, Deadlines{200, 200, 200})
	if err := s.Resize(l1.Budget{Bytes: 1 << 20}); err != nil {
		t.Fatal(err)
	}
	s.Invalidate("k", coherence.Order{Seq: 6}, true, 50)
	if fresh, alive := s.Find("k").Judge(s.Scope(), 150); fresh != 50 || !alive {
		t.Fatalf("after expiring: fresh until %d, alive %t", fresh, alive)
	}

	cells.Invalidate([]string{"t"}, coherence.Order{Seq: 5}, false, 60)
	s.Sweep(60)
	if s.Find("k") == nil {
		t.Fatal("an event no newer than the entry killed it")
	}
	cells.Invalidate([]string{"t"}, coherence.Order{Seq: 7}, false, 60)
	s.Sweep(60)
	if usage := s.Usage(); usage != (l1.Usage{}) || cells.Len() != 0 {
		t.Fatalf("left over: %+v and %d cells", usage, cells.Len())
	}
}

// Up to two cells are held in another way than more.
func TestEachTagKillsItsEntry(t *testing.T) {
	names := []string{"a", "b", "c", "d"}
	for count := 1; count <= len(names); count++ {
		for _, tag := range names[:count] {
			s, cells := newStore(t)
			s.Put("k", entry("value", 1, 1, 1), names[:count], 1)
			e := s.Find("k")
			if !slices.Equal(e.Tags(), names[:count]) || !e.Untouched(s.Scope()) {
				t.Fatalf("stored with %d tags: it has %v, or was touched", count, e.Tags())
			}
			cells.Invalidate([]string{tag}, coherence.Order{Seq: 6}, false, 2)
			if s.Sweep(2); e.Untouched(s.Scope()) || s.Find("k") != nil || cells.Len() != 0 {
				t.Errorf("%s, one of %d tags, left the entry or %d cells", tag, count, cells.Len())
			}
		}
	}
}
