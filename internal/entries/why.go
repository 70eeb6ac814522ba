package entries

import (
	"hash/maphash"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/misses"
	"github.com/knell/knell/l1"
)

// Storing an entry removes its key's note, so a note is newer than any entry that is there.

var noteSeed = maphash.MakeSeed()

func noteHash(key string) uint32 { return uint32(maphash.String(noteSeed, key)) }

// Why returns what the store knows of why it has nothing fresh under id.
func (s *Store[V]) Why(id string, now coherence.Instant) misses.Cause {
	key, _ := s.keys.key(id, new(Packed))
	cause := misses.NeverLoaded
	// Outside L1's lock, an entry may have left and have no note yet.
	s.L1.Update(key, func(e *Entry[V]) (none Entry[V], _ l1.Op) {
		if note, ok := s.notes.Find(noteHash(key)); ok {
			cause = note.At(now)
		} else if e != nil {
			cause = s.missCause(&e.Header).At(now)
		}
		return none, l1.Keep
	})
	return cause
}

// Note records why a load has left nothing under id.
func (c *core) Note(id string, cause misses.Cause) {
	key, _ := c.keys.key(id, new(Packed))
	c.notes.Write(noteHash(key), misses.Note{Cause: cause, Until: coherence.Forever}, nil)
}

// noteInvalidation also serves for a key that only L2 held. But it is no news about one
// whose loads leave nothing.
func (c *core) noteInvalidation(key string, held, soft bool) {
	note, keep := misses.Note{Cause: misses.Invalidated, Until: coherence.Forever}, misses.Cause.OfLoad
	if soft {
		note.Cause = misses.Expired
	}
	if held {
		keep = nil
	}
	c.notes.Write(noteHash(key), note, keep)
}

// noteLoss is for an entry that has left the store.
func (c *core) noteLoss(key string, h *Header) {
	c.notes.Write(noteHash(key), c.missCause(h), func(misses.Cause) bool { return true })
}

// missCause says why a read would miss without the entry. If nothing has touched that,
// only eviction can explain a miss before it expires.
func (c *core) missCause(h *Header) misses.Note {
	own, _ := c.withoutDrops[h.Partition].Judge(h.Basis)
	for _, cell := range h.cells.all() {
		verdict, _ := cell.Judge(h.Basis)
		own = max(own, verdict)
	}
	scope, _ := c.scope[h.Partition].Judge(h.Basis)
	switch inputs, _ := h.Inputs.Judge(); {
	case own == coherence.Dead:
		return misses.Note{Cause: misses.Invalidated, Until: h.Dead}
	case scope == coherence.Dead:
		return misses.Note{Cause: misses.Evicted, Until: h.Dead}
	case inputs == coherence.Dead:
		return misses.Note{Cause: misses.InputDied, Until: h.Dead}
	case own == coherence.Expired || inputs == coherence.Expired:
		return misses.Note{Cause: misses.Expired}
	}
	return misses.Note{Cause: misses.Evicted, Until: h.Fresh}
}
