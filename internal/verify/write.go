package verify

import (
	"context"
	"errors"

	"github.com/knell/knell"
)

// Op is the way in which a write to the source is made known.
type Op uint8

// The operations.
const (
	OpInvalidate Op = iota
	OpInvalidateTags
	OpSet
	OpClear
	// OpRequest and OpRequestTags go through a [bus.Publisher]. They are due
	// within MaxStaleness of the stream's acknowledgement, in either mode.
	OpRequest
	OpRequestTags
	// OpCommit is a write to a [Database], which only its follower makes known.
	OpCommit
)

// String returns a short name.
func (op Op) String() string {
	return [...]string{"Invalidate", "InvalidateTags", "Set", "Clear", "key request", "tag request", "COMMIT"}[op]
}

// MarshalText returns [Op.String].
func (op Op) MarshalText() ([]byte, error) { return []byte(op.String()), nil }

func (op Op) request() bool { return op == OpRequest || op == OpRequestTags }

var (
	errBusy        = errors.New("other writes to the same keys or tags are still running or not yet due")
	errNoPublisher = errors.New("the member has no publisher")
)

// Write changes keys or tags, given by number, at the source and invalidates
// them in one call. OpSet takes one key, and OpClear any one number. It returns
// the invalidation's error.
func (m *Member) Write(ctx context.Context, op Op, numbers ...int) error {
	s := m.source
	if op.request() && m.publisher == nil {
		return errNoPublisher
	}
	var writes []write
	var names []string
	for _, n := range numbers {
		subject, name := n, FullKey(n)
		switch op {
		case OpInvalidateTags, OpRequestTags:
			subject, name = s.tagSubject(n), tagName(n)
		case OpClear:
			subject = s.namespaceSubject()
		}
		if w, ok := s.begin(subject, op, m.id); ok {
			writes, names = append(writes, w), append(names, name)
		}
	}
	if len(writes) == 0 {
		return errBusy
	}
	touches := make([]func(bool), len(writes))
	for i, w := range writes {
		touches[i] = s.touch(w.subject)
	}
	err := m.invalidate(ctx, writes[0], names)
	for _, w := range writes {
		s.end(w, err)
	}
	// A queued call invalidates again when it commits. Only a Clear then costs more than is allowed for.
	committed := err == nil && (op != OpClear || m.reachesRedis())
	for _, returned := range touches {
		returned(committed)
	}
	return err
}

func (m *Member) reachesRedis() bool {
	state := m.client.Stats().State
	return state == knell.Healthy || state == knell.NATSDown
}

func (m *Member) invalidate(ctx context.Context, first write, names []string) error {
	switch first.op {
	case OpInvalidateTags:
		return m.client.InvalidateTags(ctx, names...)
	case OpSet:
		r := m.source.read(first.subject)
		r.Set = true
		var opts []knell.SetOption
		if tag, ok := m.source.tagOf(r.Key, r.Version); ok {
			opts = append(opts, knell.WithTags(tagName(tag)))
		}
		return m.cacheOf(r.Key).Set(ctx, r.Key, r, opts...)
	case OpClear:
		return m.client.Clear(ctx)
	case OpRequest:
		return m.publisher.InvalidateKeys(ctx, names...)
	case OpRequestTags:
		return m.publisher.InvalidateTags(ctx, names...)
	}
	return m.client.InvalidateKeys(ctx, names...)
}
