package coherence

// Basis says how recent a value is, in the instance's own two orders.
type Basis struct {
	// Seq is the value's position, on a scale that goes on rising across epochs.
	Seq uint64
	// Tick orders the start of the read or load among all else on this instance.
	Tick uint64
}

// Order says how recent an invalidation is, in the same two orders as a [Basis].
// An event sets Seq. What has no position in the current epoch, such as a request, sets Tick.
type Order struct {
	Seq, Tick uint64
}

// NewerThan reports whether the invalidation is newer than a value.
func (c Order) NewerThan(b Basis) bool { return c.Seq > b.Seq || c.Tick > b.Tick }

func (c Order) join(d Order) Order { return Order{max(c.Seq, d.Seq), max(c.Tick, d.Tick)} }

// Verdict is what the invalidations so far mean for a value.
type Verdict uint8

// The verdicts, from best to worst.
const (
	Valid Verdict = iota
	Expired
	Dead
)

// mark is the newest hard and soft invalidation of some names.
type mark struct{ hard, soft Order }

func (m mark) join(n mark) mark { return mark{m.hard.join(n.hard), m.soft.join(n.soft)} }

func (m mark) judge(b Basis) Verdict {
	switch {
	case m.hard.NewerThan(b):
		return Dead
	case m.soft.NewerThan(b):
		return Expired
	}
	return Valid
}
