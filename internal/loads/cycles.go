package loads

import "slices"

// Jobs and the fetches that their loaders wait for form a graph, which Join keeps
// free of cycles. A cycle among jobs of one key each is real. One through a batch
// need not be: the key that is waited for may not be the one that needs the waiter.

// waits are the fetches that one call has joined.
type waits struct{ fetches []*fetch }

// isNeededFor reports whether a key's loader needs j's one key, by a chain of jobs of one key each.
func (j *Job) isNeededFor(k *runningLoads) bool {
	return j != nil && j.keys == 1 && j.newSearch(true).fromAny(k.running)
}

// holdsUp reports whether a fetch cannot finish before j's loader returns.
func (j *Job) holdsUp(f *fetch) bool { return j != nil && j.newSearch(false).fromFetch(f) }

// WaitsForFleet reports whether the job's loader is held up by another instance's load.
func (j *Job) WaitsForFleet() bool {
	j.scheduler.mu.Lock()
	defer j.scheduler.mu.Unlock()
	s := j.newSearch(false)
	s.target = nil
	return s.fromJob(j)
}

type search struct {
	id uint64
	// target is nil in a search for any fetch that waits for the fleet.
	target *Job
	// singles keeps it out of batches.
	singles bool
}

func (j *Job) newSearch(singles bool) search {
	j.scheduler.searches++
	return search{j.scheduler.searches, j, singles}
}

func (s search) fromAny(jobs []*Job) bool { return slices.ContainsFunc(jobs, s.fromJob) }

func (s search) fromJob(j *Job) bool {
	if j == s.target {
		return true
	}
	if j.searched == s.id || (s.singles && j.keys > 1) {
		return false
	}
	j.searched = s.id
	return slices.ContainsFunc(j.waits, func(w *waits) bool { return slices.ContainsFunc(w.fetches, s.fromFetch) })
}

func (s search) fromFetch(f *fetch) bool {
	if f.started() {
		return f.state == loading && s.fromJob(f.job)
	}
	if s.target == nil && f.state == waitingForFleet {
		return true
	}
	return f.behindItsKey() && s.fromAny(f.loads.running)
}
