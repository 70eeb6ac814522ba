package sim

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
)

// claim says that a key's versions below one are dead or, if soft, stale. Whatever
// a server takes at some time claims the version that the source has then.
type claim struct {
	key     *key
	version uint64
	soft    bool
}

// fact is a claim, and what makes it binding.
type fact struct {
	claim
	kind factKind
	at   time.Duration
	by   *instance
	// position and onReplaced are a commit's, and message is a stored one's.
	position   coherence.Position
	onReplaced bool
	message    *stored
}

type factKind string

const (
	inRedis  factKind = "was committed"
	inStream factKind = "was stored in the stream"
	// returned binds the caller's own instance at once, and confirmed all of them.
	returned  factKind = "returned on this instance"
	confirmed factKind = "was confirmed in Strict mode"
	// inSource binds a followed key after MaxLag, and synced any key on one instance.
	inSource factKind = "was due for a commit"
	synced   factKind = "was awaited by SyncSource"
)

func (s *simulation) claims(c coherence.Change, partition int) (claims []claim) {
	for _, k := range s.keys {
		if (partition == Everyone || k.partition == partition) && k.namedBy(c) {
			claims = append(claims, claim{k, k.version, c.Soft})
		}
	}
	return claims
}

// committed records a commit. One by a Set claims only the version that it sets.
func (s *simulation) committed(by *instance, pos coherence.Position, change coherence.Change, setting uint64, onReplaced bool) {
	if _, again := s.broker.commits[pos]; again {
		return
	}
	claims := s.claims(change, pos.Partition)
	for i := range claims {
		c := &claims[i]
		if setting != 0 {
			c.version = setting
		}
		c.key.facts = append(c.key.facts, fact{claim: *c, kind: inRedis, at: s.now, by: by, position: pos, onReplaced: onReplaced})
		s.note(c.key, "%v commits %s at %d.%.4v.%d", by, describe(change), pos.Partition, pos.Epoch, pos.Seq)
	}
	s.broker.commits[pos] = claims
}

func (s *simulation) streamed(msg *stored) {
	claims := s.claims(msg.Request, Everyone)
	if e := msg.Event; e != nil && e.Retired == 0 {
		claims = s.broker.commits[e.Position]
	}
	for _, c := range claims {
		c.key.facts = append(c.key.facts, fact{claim: c, kind: inStream, at: s.now, message: msg})
		s.note(c.key, "the stream stores version %d's invalidation at %d", c.version, msg.Seq)
	}
}

func (s *simulation) returned(in *instance, k *key, w *write, done control.Done) {
	c := claim{k, w.version, w.soft}
	s.note(k, "%v returns from version %d: queued %t, error %v", in, w.version, done.Queued, done.Err)
	if errors.Is(done.Err, control.ErrClosed) {
		return
	}
	if (done.Err == nil || done.Queued) && !k.durable(w) {
		s.fail(2, k, "%v acknowledged version %d of %v, which neither server has had", in, w.version, k)
	}
	k.facts = append(k.facts, fact{claim: c, kind: returned, at: s.now, by: in})
	if s.Strict && done.Err == nil {
		k.facts = append(k.facts, fact{claim: c, kind: confirmed, at: s.now, by: in})
	}
}

func (k *key) durable(w *write) bool {
	return slices.ContainsFunc(k.facts, func(f fact) bool {
		return (f.kind == inRedis || f.kind == inStream) && f.version >= w.version && (w.soft || !f.soft)
	})
}

// judgeFill is promise 1.
func (s *simulation) judgeFill(in *instance, verb string, k *key, version uint64, pos coherence.Position) {
	for _, f := range k.facts {
		if f.kind == inRedis && f.position.Epoch == pos.Epoch && f.position.Seq <= pos.Seq && f.version > version && !f.soft {
			s.fail(1, k, "%v %s version %d of %v, whose invalidation was committed at %s", in, verb, version, k, seconds(f.at))
		}
	}
}

// judgeInputs is promise 1 for a derived value. Its fill cannot see other partitions,
// so what counts is that its inputs are pinned, and later found alive.
func (s *simulation) judgeInputs(in *instance, verb string, v *value, pos coherence.Position) {
	for _, p := range v.parts {
		if p.key.partition == pos.Partition {
			s.judgeFill(in, verb+" an entry made from", p.key, p.version, pos)
		}
	}
}

// judgeRead is promises 2 to 5 and 8 for a read that began at began. Promise 7 is that they
// hold for each part of the value too.
func (s *simulation) judgeRead(in *instance, k *key, got *result, began time.Duration) {
	now := answer{s.now, got.Value, got.stale}
	if last := k.lastRead[in.index]; got.tier != fromL1 || last.value != now.value || last.stale != now.stale {
		s.note(k, "%v reads version %d of %v from %s, stale %t, asked at %s", in, now.version, k, got.tier, got.stale, seconds(began))
	}
	k.lastRead[in.index] = now
	s.result.Reads++
	s.result.Waits = append(s.result.Waits, s.now-began)
	if len(now.parts) > 0 {
		s.result.Derived++
	}
	if k.follows() && got.tier != fromSource {
		s.result.Followed++
	}
	excused := false
	for _, p := range got.Value.with(k, got.stale) {
		what := func() string {
			return fmt.Sprintf("a read of %v on %v from %s got version %d of %v from %s", k, in, seconds(began), p.version, p.key, got.tier)
		}
		// Only the callers of a load may get what it made from a stale input.
		stale := got.stale || (p.stale && got.tier == fromSource)
		for i := range p.key.facts {
			f := &p.key.facts[i]
			if f.version <= p.version || (f.soft && stale) || !s.applies(f, in, began) {
				continue
			}
			if excused = s.excuses(f, in, began); !excused {
				promise := map[factKind]int{inRedis: 3, inStream: 3, returned: 3, confirmed: 4, inSource: 8, synced: 8}[f.kind]
				s.fail(promise, k, "%s, though the invalidation of version %d %s at %s", what(), f.version, f.kind, seconds(f.at))
				return
			}
		}
		// A load's inputs were judged when it read them, and age while it runs.
		if (p.key == k || got.tier != fromSource) && ((p.stale && !stale) || s.tooOld(p, k.window, began)) {
			s.fail(5, k, "%s, which was %s old, stale %t", what(), seconds(began-p.made), got.stale)
		}
	}
	if excused {
		s.result.Excused++
	}
	s.judgeWarmth(in, k, got, began)
}

// tooOld takes the stale window of the cache that was read.
func (s *simulation) tooOld(p part, window, began time.Duration) bool {
	age, slack := began-p.made, time.Second
	if p.stale && window == 0 {
		return true
	} else if p.stale {
		age -= window
	}
	// A lifetime runs from the fill, which a slow link or a pause can put off.
	if age > p.key.ttl+slack && !s.calm(Span{p.made, p.made + slack}, Everyone) {
		slack += 4*s.MaxStaleness + s.Timeout
	}
	return age > p.key.ttl+slack
}

func (s *simulation) applies(f *fact, reader *instance, began time.Duration) bool {
	switch f.kind {
	case inSource:
		return f.key.Followed && began >= f.at+s.Following.MaxLag
	case returned, synced:
		return f.by == reader && began > f.at
	case confirmed:
		return began > f.at
	default:
		return began >= f.at+s.MaxStaleness || s.heard(f.message, reader, began)
	}
}

// heard reports whether a request had reached an instance by some time, which binds it
// at once. Once a server has lost history, the instance may take it for committed.
func (s *simulation) heard(m *stored, in *instance, by time.Duration) bool {
	loses := func(f *Fault) bool { return f.Kind == Failover || (f.Server == Bus && !f.ofLink()) }
	return m != nil && m.published && m.pushedTo[in.index] != 0 && m.pushedTo[in.index] < by && !s.faulty(Span{0, s.now}, loses)
}

// judgeDurability is the rest of promise 2: whatever an invalidation returned, an
// instance that goes on running gets it to a server.
func (s *simulation) judgeDurability() {
	for _, k := range s.keys {
		for _, w := range k.writes {
			if w.by != nil && w.by.End == 0 && (w.To == never || !k.durable(w)) {
				s.fail(2, k, "%v never got version %d of %v to a server", w.by, w.version, k)
			}
		}
	}
}
