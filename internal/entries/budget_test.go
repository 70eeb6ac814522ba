package entries

import (
	"strconv"
	"testing"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/derived"
	"github.com/knell/knell/l1"
	"github.com/knell/knell/tagindex"
)

const testBytes = 1 << 20

func storeOfBytes(t *testing.T) *Store[string] {
	s, err := New[string](Keys{}, make([]tagindex.Cells, 1), l1.Budget{Bytes: testBytes})
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// ofBatch returns an entry of a new batch that has read that many others.
func ofBatch(inputs int) Entry[string] {
	table := derived.NewTable(1, func() coherence.Instant { return 1 }, nil)
	c := table.CollectBatch(2)
	for i := range inputs {
		read := table.Begin(0, 0)
		c.Add(read, derived.Input{Key: "c:" + strconv.Itoa(i), Fresh: coherence.Forever})
		read.End()
	}
	e := entry("value", 1, 1, 1)
	e.Inputs = c.Set()
	return e
}

func TestBatchEvictsNoMoreThanItNeeds(t *testing.T) {
	s := storeOfBytes(t)
	for i := range 30 {
		e := ofBatch(400)
		s.Put(strconv.Itoa(i), e, nil, 1)
		fit := int(testBytes / (e.Inputs.Bytes() + e.resident()))
		if usage := s.Usage(); usage.Entries != min(i+1, fit) || usage.Bytes > testBytes {
			t.Fatalf("after %d batches, of which %d fit: %+v", i+1, fit, usage)
		}
	}
}

func TestBatchThatHasLeftTakesNoRoom(t *testing.T) {
	s := storeOfBytes(t)
	s.Put("derived", ofBatch(3000), nil, 1)
	s.Remove("derived")
	large := entry("value", 1, 1, 1)
	large.Bytes = testBytes / 2
	if s.Put("large", large, nil, 1); s.Find("large") == nil {
		t.Fatal("an empty store evicted a value of half its budget")
	}
}
