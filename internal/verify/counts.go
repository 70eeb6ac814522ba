package verify

// Counts are the totals of all members of a source.
type Counts struct {
	// Reads counts the answers that were judged, one for each key of a batch or a page.
	Reads int64 `json:"reads"`
	// Gets counts those that were of neither, and L1Hits the Gets that came from L1.
	Gets   int64 `json:"gets"`
	L1Hits int64 `json:"l1_hits"`
	Stale  int64 `json:"stale"`
	Absent int64 `json:"absent"`
	// Excused counts old values that only a [Source.Failover] allowed.
	Excused int64 `json:"excused"`
	// ReadErrors counts calls that failed for another reason than the loader's.
	ReadErrors int64 `json:"read_errors"`
	// Writes counts changes to the source, and Unconfirmed those of them whose
	// invalidation returned an error.
	Writes      int64 `json:"writes"`
	Unconfirmed int64 `json:"unconfirmed"`
	Violations  int64 `json:"violations"`
	// Syncs counts the calls of SyncSource that succeeded.
	Syncs int64 `json:"syncs,omitempty"`

	// Loads counts the keys of the source that were loaded. NeedlessLoads counts
	// those without a reason, at most once a second for each key and member.
	Loads         int64 `json:"loads"`
	NeedlessLoads int64 `json:"needless_loads"`
	// PageReads counts the reads of derived entries. PageLoads and NeedlessPageLoads are as for keys.
	PageReads         int64 `json:"page_reads"`
	PageLoads         int64 `json:"page_loads"`
	NeedlessPageLoads int64 `json:"needless_page_loads"`
	// QuietReads counts the reads of quiet keys that L1 had to answer, and
	// QuietMisses those that it did not. QuietExcused counts all other reads of them.
	QuietReads   int64 `json:"quiet_reads"`
	QuietMisses  int64 `json:"quiet_misses"`
	QuietExcused int64 `json:"quiet_excused"`
	// SlowLoads counts the slow loads that had to be cached, and SlowLost those that were not.
	SlowLoads int64 `json:"slow_loads"`
	SlowLost  int64 `json:"slow_lost"`
	// Unrelated counts the unrelated names that were invalidated. UnrelatedBehind
	// counts those that failed, or were left out for the backlog, without a reason.
	Unrelated       int64 `json:"unrelated"`
	UnrelatedBehind int64 `json:"unrelated_behind"`
}

const (
	countReads = iota
	countGets
	countL1
	countStale
	countAbsent
	countExcused
	countReadErrors
	countWrites
	countUnconfirmed
	countViolations
	countSyncs
	countLoads
	countNeedlessLoads
	countPageReads
	countPageLoads
	countNeedlessPageLoads
	countQuietReads
	countQuietMisses
	countQuietExcused
	countSlowLoads
	countSlowLost
	countUnrelated
	countUnrelatedBehind
	numCounts
)

func (c *Counts) fields() [numCounts]*int64 {
	return [...]*int64{
		countReads: &c.Reads, countGets: &c.Gets, countL1: &c.L1Hits, countStale: &c.Stale, countAbsent: &c.Absent,
		countExcused: &c.Excused, countReadErrors: &c.ReadErrors,
		countWrites: &c.Writes, countUnconfirmed: &c.Unconfirmed, countViolations: &c.Violations, countSyncs: &c.Syncs,
		countLoads: &c.Loads, countNeedlessLoads: &c.NeedlessLoads,
		countPageReads: &c.PageReads, countPageLoads: &c.PageLoads, countNeedlessPageLoads: &c.NeedlessPageLoads,
		countQuietReads: &c.QuietReads, countQuietMisses: &c.QuietMisses, countQuietExcused: &c.QuietExcused,
		countSlowLoads: &c.SlowLoads, countSlowLost: &c.SlowLost,
		countUnrelated: &c.Unrelated, countUnrelatedBehind: &c.UnrelatedBehind,
	}
}

// Plus returns the sum of two counts.
func (c Counts) Plus(other Counts) Counts { return c.combine(other, 1) }

// Since returns what was counted after earlier.
func (c Counts) Since(earlier Counts) Counts { return c.combine(earlier, -1) }

func (c Counts) combine(other Counts, sign int64) Counts {
	others := other.fields()
	for i, n := range c.fields() {
		*n += sign * *others[i]
	}
	return c
}

// Counts returns the totals so far.
func (s *Source) Counts() (c Counts) {
	for i, n := range c.fields() {
		*n = s.counts[i].Load()
	}
	return c
}

// tally gathers one goroutine's counts, so that a read writes no shared memory.
type tally [numCounts]int64

func (s *Source) add(t *tally) {
	for i, n := range t {
		if n != 0 {
			s.counts[i].Add(n)
		}
	}
	*t = tally{}
}
