package streammodel

import (
	"testing"
	"time"
)

func TestDuplicateWindow(t *testing.T) {
	now := time.Unix(1790000000, 0)
	s := New(func() time.Time { return now }, 0)
	publish := func(after time.Duration) uint64 {
		now = now.Add(after)
		m, _ := s.Publish("a", nil, "id")
		return m.Seq
	}
	equal(t, "the first", publish(0), 1)
	equal(t, "just inside the window", publish(duplicateWindow-1), 1)
	equal(t, "at its end, which a duplicate does not move", publish(1), 2)
	equal(t, "in the next window", publish(time.Minute), 2)
}

func TestChangeCreated(t *testing.T) {
	s := New(func() time.Time { return time.Unix(1790000000, 0) }, 0)
	s.Publish("a", nil, "")
	before := s.Info()
	s.ChangeCreated()
	after := s.Info()
	equal(t, "later, though the clock stood still", after.Created.After(before.Created), true)
	after.Created = before.Created
	equal(t, "the rest", after, before)
}

func TestPublishCopiesData(t *testing.T) {
	s, data := New(time.Now, 0), []byte("old")
	s.Publish("a", data, "")
	copy(data, "new")
	m, _ := s.Get(1)
	equal(t, "data", string(m.Data), "old")
}
