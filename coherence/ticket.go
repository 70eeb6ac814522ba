package coherence

// Ticket records what a [Guard] knew before a read or a load began.
type Ticket struct {
	// Position is the newest one known to be committed.
	Position
	base, tick uint64
}

// Basis is the basis of a value loaded without asking a shared store.
func (k Ticket) Basis() Basis { return Basis{k.base + k.Seq, k.tick} }

// At moves the ticket to a position that a shared store has since reported. It fails for
// another epoch, and for a head behind what was known before asking: both mean
// that the reply is from another history.
func (k Ticket) At(pos Position) (Ticket, bool) {
	if pos.Epoch != k.Epoch || pos.Epoch == 0 || pos.Seq < k.Seq {
		return k, false
	}
	k.Seq = pos.Seq
	return k, true
}

// AdvanceTo moves the ticket up to a position that was committed before its load
// began. Any other position leaves it as it is.
func (k Ticket) AdvanceTo(pos Position) Ticket {
	moved, _ := k.At(pos)
	return moved
}

// AdvanceToBasis moves the ticket up to a value's basis, wherever that is newer.
func (k Ticket) AdvanceToBasis(b Basis) Ticket {
	k.Seq, k.tick = max(k.base+k.Seq, b.Seq)-k.base, max(k.tick, b.Tick)
	return k
}
