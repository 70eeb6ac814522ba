package coherence

import (
	"hash/maphash"
	"slices"
	"sync/atomic"
)

const (
	indexBits    = 12
	segmentNames = 1 << indexBits
	indexMask    = segmentNames - 1
	// recentSegments are always kept, for reads and writes too short to take a [Hold].
	recentSegments = 3
)

// A name is stored as the top 52 bits of a hash. A collision can only cause a miss.
var seeds = [...]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed(), maphash.MakeSeed()}

func appendHashes(hashes []uint64, c Change) []uint64 {
	for i, names := range [...][]string{c.Keys, c.Tags, c.Caches} {
		for _, name := range names {
			hashes = append(hashes, maphash.String(seeds[i], name)&^indexMask)
		}
	}
	return hashes
}

// memory is guard 4's record of one partition's invalidations, in the order in
// which they were applied. It reaches back to the oldest [Hold]. What it forgets
// raises the floor, which applies to every name.
type memory struct {
	// The last segment is the open one. The others are full, and sorted.
	segments []*segment
	floor    mark
}

type segment struct {
	// Each name has the index of its invalidation in its low bits.
	names         []uint64
	invalidations []invalidation
	top           mark
	holds         atomic.Int32
}

type invalidation struct {
	order Order
	// tick is the guard's when it was applied. Nothing that began later is affected.
	tick uint64
	soft bool
}

func (s invalidation) mark() mark {
	if s.soft {
		return mark{soft: s.order}
	}
	return mark{hard: s.order}
}

func (m *memory) open() *segment { return m.segments[len(m.segments)-1] }

// record keeps at most limit segments, and reports whether it forgot one that was held.
func (m *memory) record(c Change, s invalidation, limit int) (overrun bool) {
	if c.All {
		m.floor = m.floor.join(s.mark())
		return false
	}
	var room [8]uint64
	hashes := appendHashes(room[:0], c)
	for len(hashes) > 0 {
		open := m.open()
		n := min(len(hashes), segmentNames-len(open.names))
		for _, hash := range hashes[:n] {
			open.names = append(open.names, hash|uint64(len(open.invalidations)))
		}
		open.invalidations, open.top, hashes = append(open.invalidations, s), open.top.join(s.mark()), hashes[n:]
		if len(open.names) == segmentNames {
			slices.Sort(open.names)
			m.segments = append(m.segments, &segment{})
			overrun = m.forget(limit) || overrun
		}
	}
	return overrun
}

func (m *memory) forget(limit int) (overrun bool) {
	for len(m.segments) > recentSegments {
		oldest := m.segments[0]
		held := oldest.holds.Load() > 0
		if held && len(m.segments) <= limit {
			break
		}
		m.floor, overrun = m.floor.join(oldest.top), overrun || held
		m.segments = slices.Delete(m.segments, 0, 1)
	}
	return overrun
}

func (m *memory) judge(key string, tags []string, b Basis) Verdict {
	cache, _ := SplitKey(key)
	return m.judgeNames(Change{Keys: []string{key}, Tags: tags, Caches: []string{cache}}, b)
}

func (m *memory) judgeNames(names Change, b Basis) Verdict {
	worst := m.floor.judge(b)
	var room [8]uint64
	hashes := room[:0]
	for _, s := range m.segments {
		if s.top.judge(b) <= worst {
			continue
		}
		if len(hashes) == 0 {
			hashes = appendHashes(hashes, names)
			slices.Sort(hashes)
		}
		worst = max(worst, s.judge(hashes, b))
	}
	return worst
}

func (s *segment) judge(hashes []uint64, b Basis) (worst Verdict) {
	if len(s.names) == segmentNames {
		for _, hash := range hashes {
			at, _ := slices.BinarySearch(s.names, hash)
			for ; at < segmentNames && s.names[at]&^indexMask == hash; at++ {
				worst = max(worst, s.invalidations[s.names[at]&indexMask].mark().judge(b))
			}
		}
		return worst
	}
	for _, name := range slices.Backward(s.names) {
		inv := &s.invalidations[name&indexMask]
		if inv.tick < b.Tick {
			break
		}
		if _, ok := slices.BinarySearch(hashes, name&^indexMask); ok {
			worst = max(worst, inv.mark().judge(b))
		}
	}
	return worst
}
