package entries

import (
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/knell/knell/internal/derived"
	"github.com/knell/knell/l1"
)

// Heap costs beyond keys and values, erring high.
const (
	// L1's node, table slot and history.
	slotBytes = 144
	// A cell and its slot in the table, as if no other entry shared them.
	cellBytes = 176
)

func (h *Header) resident() int64 {
	n := int64(h.Bytes) + slotBytes + int64(unsafe.Sizeof(*h))
	if !h.Inputs.OfBatch() {
		n += h.Inputs.Bytes()
	}
	for _, c := range h.cells.all() {
		n += cellBytes + int64(len(c.Tag()))*9/8
	}
	return n
}

// batches charges the inputs that the entries of one load share. They weigh once, and
// for as long as any of those entries is held, so they come off the store's budget.
type batches struct {
	// holders is guarded by L1's lock.
	holders map[*derived.Set]int
	bytes   atomic.Int64

	// fitting guards the budget, which was last given to L1 less fitted bytes.
	fitting sync.Mutex
	budget  l1.Budget
	fitted  atomic.Int64
}

func (b *batches) count(inputs *derived.Set, delta int) {
	if !inputs.OfBatch() {
		return
	}
	if b.holders == nil {
		b.holders = make(map[*derived.Set]int)
	}
	before := b.holders[inputs]
	if b.holders[inputs] += delta; before == 0 || before+delta == 0 {
		b.bytes.Add(int64(delta) * inputs.Bytes())
	}
	if before+delta == 0 {
		delete(b.holders, inputs)
	}
}

// left returns the budget that the batches leave. It needs the fitting lock.
func (b *batches) left() l1.Budget {
	budget, bytes := b.budget, b.bytes.Load()
	if b.fitted.Store(bytes); budget.Bytes > 0 {
		budget.Bytes = max(budget.Bytes-bytes, 1)
	}
	return budget
}

// fit gives L1 a new budget if the batches have changed. It must not run during an update.
func (s *Store[V]) fit() {
	if b := &s.batches; b.bytes.Load() != b.fitted.Load() && b.fitting.TryLock() {
		defer b.fitting.Unlock()
		s.shrink()
	}
}

// shrink gives L1 what the batches leave. It evicts one entry at a time, since each may
// free a batch that weighs far more. It needs the fitting lock.
func (s *Store[V]) shrink() {
	for last := false; !last; {
		budget, held := s.batches.left(), s.L1.Usage().Bytes
		if last = budget.Bytes == 0 || held <= budget.Bytes; !last {
			budget.Bytes = held - 1
		}
		_ = s.L1.Resize(budget) // What is left of a valid budget is valid.
	}
}

// Resize applies a new budget, evicting as needed.
func (s *Store[V]) Resize(budget l1.Budget) error {
	b := &s.batches
	b.fitting.Lock()
	defer b.fitting.Unlock()
	if err := s.L1.Resize(budget); err != nil {
		return err
	}
	b.budget = budget
	s.shrink()
	return nil
}

// Usage counts dead entries too, until they are swept.
func (s *Store[V]) Usage() l1.Usage {
	usage := s.L1.Usage()
	usage.Bytes += s.batches.bytes.Load()
	return usage
}
