package coherence

import "hash/maphash"

// Basis says how recent a value is, in the instance's own two orders.
type Basis struct {
	// Seq is the value's position, on a scale that goes on rising across epochs.
	Seq uint64
	// Tick orders the start of the read or load among all else on this instance.
	Tick uint64
}

// Cause says how recent an invalidation is. An event sets Seq. What has no
// position in the current epoch, such as a request, sets Tick.
type Cause struct {
	Seq, Tick uint64
}

// Hits reports whether the invalidation is newer than a value.
func (c Cause) Hits(b Basis) bool { return c.Seq > b.Seq || c.Tick > b.Tick }

func (c Cause) join(d Cause) Cause { return Cause{max(c.Seq, d.Seq), max(c.Tick, d.Tick)} }

// Verdict is what the invalidations so far mean for a value.
type Verdict uint8

// The verdicts, from best to worst.
const (
	Valid Verdict = iota
	Expired
	Dead
)

// mark is the newest hard and soft invalidation of one name.
type mark struct{ hard, soft Cause }

func (m mark) join(n mark) mark { return mark{m.hard.join(n.hard), m.soft.join(n.soft)} }

func (m mark) judge(b Basis) Verdict {
	switch {
	case m.hard.Hits(b):
		return Dead
	case m.soft.Hits(b):
		return Expired
	}
	return Valid
}

// name is the hash of a key, tag or cache. A collision can only cause a miss.
type name uint64

var keySeed, tagSeed, cacheSeed = maphash.MakeSeed(), maphash.MakeSeed(), maphash.MakeSeed()

// eachName visits what a change touches.
func eachName(c Change, visit func(name)) {
	for _, key := range c.Keys {
		visit(name(maphash.String(keySeed, key)))
	}
	for _, tag := range c.Tags {
		visit(name(maphash.String(tagSeed, tag)))
	}
	for _, cache := range c.Caches {
		visit(name(maphash.String(cacheSeed, cache)))
	}
}

// eachNameOf visits the names by which an entry can be invalidated.
func eachNameOf(key string, tags []string, visit func(name)) {
	cache, _ := SplitKey(key)
	eachName(Change{Keys: []string{key}, Tags: tags, Caches: []string{cache}}, visit)
}

// memory is guard 4's record of applied invalidations. It forgets a generation
// at a time, and what it forgets raises the floor, which applies to every name.
type memory struct {
	limit      int
	young, old generation
	floor      mark
}

type generation struct {
	marks map[name]mark
	top   mark
}

func (m *memory) record(c Change, cause Cause) {
	added := mark{hard: cause}
	if c.Soft {
		added = mark{soft: cause}
	}
	if c.All {
		m.floor = m.floor.join(added)
		return
	}
	eachName(c, func(n name) {
		if len(m.young.marks) >= m.limit {
			m.floor = m.floor.join(m.old.top)
			clear(m.old.marks)
			m.old, m.young = m.young, generation{marks: m.old.marks}
		}
		if m.young.marks == nil {
			m.young.marks = make(map[name]mark)
		}
		m.young.marks[n] = m.young.marks[n].join(added)
		m.young.top = m.young.top.join(added)
	})
}

func (m *memory) judge(key string, tags []string, b Basis) Verdict {
	worst := m.floor.judge(b)
	if m.young.top.join(m.old.top).judge(b) == Valid {
		return worst
	}
	eachNameOf(key, tags, func(n name) {
		worst = max(worst, m.young.marks[n].join(m.old.marks[n]).judge(b))
	})
	return worst
}
