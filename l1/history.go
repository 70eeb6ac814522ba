package l1

// departure is a key's last [use], with the way that it left in place of the count. Zero is none.
type departure uint32

type exit uint8

const (
	deleted exit = iota + 1
	leftWindow
	leftMain
)

func departureOf(u use, how exit) departure { return departure(u-u.count()) | departure(how) }

func (d departure) use() use  { return use(d) - use(d.how()) }
func (d departure) how() exit { return exit(d) }

// historyWays is how many places a key's record can be in.
const historyWays = 4

type record struct {
	hash uint32
	departure
}

// history remembers the keys that left most lately, by their hashes. The zero value remembers none.
type history struct{ sets [][historyWays]record }

// set has the newest record first.
func (h *history) set(hash uint32) []record {
	if h.sets == nil {
		return nil
	}
	return h.sets[uint64(hash)*uint64(len(h.sets))>>32][:]
}

// take returns and forgets a key's departure.
func (h *history) take(hash uint32) departure {
	set := h.set(hash)
	for i, r := range set {
		if r.hash == hash {
			copy(set[i:], set[i+1:])
			set[historyWays-1] = record{}
			return r.departure
		}
	}
	return 0
}

func (h *history) add(hash uint32, d departure) {
	if set := h.set(hash); set != nil {
		copy(set[1:], set)
		set[0] = record{hash, d}
	}
}

// fit starts afresh if the history is far from having room for that many records.
func (h *history) fit(records int) {
	if sets := records/historyWays + 1; 3*len(h.sets) < 2*sets || 2*len(h.sets) > 3*sets {
		h.sets = make([][historyWays]record, sets)
	}
}
