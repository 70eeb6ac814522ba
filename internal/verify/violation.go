package verify

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

// keptViolations is how many violations keep their history. All are counted.
const keptViolations = 16

// Breach is the way in which a read broke a promise.
type Breach uint8

// The breaches.
const (
	// OwnWrite is an old value on the instance whose invalidation had returned.
	OwnWrite Breach = iota + 1
	// Overdue is an old value after the time that the mode allows.
	Overdue
	// Invented is a value or an absence that the key never had.
	Invented
	// Unasked is a stale value from a cache that has stale serving off.
	Unasked
	// Unsynced is a value from before a commit that SyncSource had waited for.
	Unsynced
)

// String returns a short name.
func (b Breach) String() string {
	return [...]string{"none", "own-write", "overdue", "invented", "stale-unasked", "unsynced"}[b]
}

// MarshalText returns [Breach.String].
func (b Breach) MarshalText() ([]byte, error) { return []byte(b.String()), nil }

// Violation is a read that broke a promise. Its times count from the making of the source.
type Violation struct {
	Breach   Breach `json:"breach"`
	Instance int    `json:"instance"`
	Key      string `json:"key"`
	// Answer says what the read returned, and from where.
	Answer string        `json:"answer"`
	Began  time.Duration `json:"began_ns"`
	Ended  time.Duration `json:"ended_ns"`
	// Subject is the key, tag or namespace of which the read showed version Got,
	// where it had to show Want or later. Want is zero if no promise set it.
	Subject string `json:"subject"`
	Got     uint64 `json:"got"`
	Want    uint64 `json:"want"`
	// History holds the subject's latest writes from version Got on.
	History []Write `json:"history"`
}

// Write is a change to the source, and its invalidation.
type Write struct {
	Version  uint64        `json:"version"`
	Op       Op            `json:"op"`
	Instance int           `json:"instance"`
	Wrote    time.Duration `json:"wrote_ns"`
	// Returned is zero if the invalidation had not returned.
	Returned time.Duration `json:"returned_ns"`
	// Due is when all instances had to obey it, or zero if it promised nothing.
	Due time.Duration `json:"due_ns"`
}

// String describes the violation and its history, on several lines.
func (v Violation) String() string {
	var b strings.Builder
	at := func(d time.Duration) string { return fmt.Sprintf("%.6fs", d.Seconds()) }
	fmt.Fprintf(&b, "%s: instance %d read %s from %s to %s and got %s, with version %d of %s",
		v.Breach, v.Instance, v.Key, at(v.Began), at(v.Ended), v.Answer, v.Got, v.Subject)
	if v.Want != 0 {
		fmt.Fprintf(&b, " instead of %d or later", v.Want)
	}
	for _, w := range v.History {
		writer := fmt.Sprint("instance ", w.Instance)
		if w.Op == OpCommit {
			writer = "a session"
		}
		fmt.Fprintf(&b, "\n  version %d: %s wrote it at %s; %s ", w.Version, writer, at(w.Wrote), w.Op)
		if w.Returned == 0 {
			b.WriteString("had not returned")
		} else {
			b.WriteString("returned at " + at(w.Returned))
		}
		switch {
		case w.Due != 0:
			b.WriteString("; due everywhere at " + at(w.Due))
		case w.Returned != 0 && w.Op != OpCommit:
			b.WriteString(" with an error")
		}
	}
	return b.String()
}

// evidence is a violation in a form that processes can share.
type evidence struct {
	// ready is set once the rest is written.
	ready     atomic.Bool
	breach    Breach
	reading   reading
	ended     instant
	subject   int
	got, want uint64
	history   [keptWrites + 1]entry
}

func (s *Source) convict(r *reading, breach Breach, subject int, got uint64, broken entry) {
	n := s.counts[countViolations].Add(1)
	if n > keptViolations {
		return
	}
	e, sub := &s.violations[n-1], &s.subjects[subject]
	e.breach, e.reading, e.ended = breach, *r, s.clock.latest()
	e.subject, e.got, e.want = subject, got, broken.version
	for i := range sub.writes {
		e.history[i] = sub.writes[i].load()
	}
	e.history[keptWrites] = sub.floor.load()
	e.ready.Store(true)
}

// Violations returns the first violations, with their history.
func (s *Source) Violations() []Violation {
	found := []Violation{}
	for i := range s.violations {
		if e := &s.violations[i]; e.ready.Load() {
			found = append(found, s.describe(e))
		}
	}
	return found
}

func (s *Source) describe(e *evidence) Violation {
	since := func(t instant) time.Duration {
		if t == 0 || t == abandoned {
			return 0
		}
		return time.Duration(t - s.origin)
	}
	r := e.reading
	v := Violation{
		Breach: e.breach, Instance: int(r.member), Key: FullKey(r.key), Answer: r.answer(),
		Began: since(r.began), Ended: since(e.ended), Subject: s.name(e.subject), Got: e.got, Want: e.want,
	}
	if r.inPage {
		v.Key = pageName(s.pageOf(r.key))
	}
	for _, w := range e.history {
		if w.version != 0 && w.version >= e.got {
			v.History = append(v.History, Write{w.version, w.op, int(w.member), since(w.wrote), since(w.returned), since(w.due)})
		}
	}
	slices.SortFunc(v.History, func(a, b Write) int { return cmp.Compare(a.Version, b.Version) })
	return v
}

func (r reading) answer() string {
	what := "a value"
	switch {
	case r.absent:
		what = "not-found"
	case r.row.Key != r.key:
		what = "the value of " + FullKey(r.row.Key)
	case r.stale:
		what = "a stale value"
	}
	if r.inPage {
		what = fmt.Sprintf("a page with %s for %s", what, FullKey(r.key))
	}
	if r.from == 0 {
		return what + " in a batch"
	}
	return what + " from " + r.from.String()
}

func (s *Source) name(subject int) string {
	switch {
	case subject < s.spec.Keys:
		return "key " + FullKey(subject)
	case subject < s.namespaceSubject():
		return "tag " + tagName(subject-s.spec.Keys)
	}
	return "the namespace"
}
