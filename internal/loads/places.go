package loads

import (
	"container/list"
	"context"
)

// Job is one call of a loader.
type Job struct {
	scheduler *Scheduler
	places    *places
	state     jobState
	keys      int

	// In a line, it has an element there and somebody to wake.
	line    *list.List
	element *list.Element
	waker   *waker

	// waits are its loader's calls, of which blocked are waiting just now.
	waits    []*waits
	blocked  int
	searched uint64
}

type jobState uint8

const (
	inLine jobState = iota
	active
	// lending has begun, and has lent its place while its loader waits.
	lending
	ended
)

// places is a cache's cap. A place that is lent goes only to a job that some
// loader waits for: others would pile up half-done loads. So whatever a loader
// waits for needs only an active job to end, and caps alone cannot deadlock.
type places struct {
	limit int
	// begun counts the jobs that are active or lending.
	begun, active int
	// The lines are served in this order.
	resuming, needed, others list.List
}

func (p *places) serve() {
	for p.active < p.limit {
		next := p.resuming.Front()
		if next == nil {
			next = p.needed.Front()
		}
		if next == nil && p.begun < p.limit {
			next = p.others.Front()
		}
		if next == nil {
			return
		}
		next.Value.(*Job).activate()
	}
}

func (j *Job) activate() {
	if j.state == inLine {
		j.places.begun++
	}
	j.state = active
	j.places.active++
	j.leaveLine()
}

// ask gets the job a place, or puts it in a line.
func (j *Job) ask(line *list.List) {
	p := j.places
	if p.active < p.limit && (line != &p.others || p.begun < p.limit) {
		j.activate()
		return
	}
	j.line, j.element, j.waker = line, line.PushBack(j), j.scheduler.newWaker()
}

func (j *Job) leaveLine() {
	if j.line != nil {
		j.line.Remove(j.element)
		j.line = nil
		j.waker.wake()
	}
}

// hurry is for a job that a loader has come to wait for.
func (j *Job) hurry() {
	if p := j.places; j.line == &p.others {
		p.others.Remove(j.element)
		j.line, j.element = &p.needed, p.needed.PushBack(j)
		p.serve()
	}
}

func (j *Job) lend() {
	j.blocked++
	j.leaveLine() // Another of the loader's goroutines may be waiting to resume.
	if j.state == active {
		j.state = lending
		j.places.active--
		j.places.serve()
	}
}

// reclaim waits for a place, once none of the loader's calls is blocked.
func (j *Job) reclaim(ctx context.Context) {
	if j.blocked--; j.blocked > 0 || j.state != lending {
		return
	}
	j.ask(&j.places.resuming)
	if w := j.waker; j.state == lending {
		// A caller whose context ends must not be kept, so it takes a place too many.
		if j.scheduler.sleep(ctx, w, Forever); !w.fired {
			j.activate()
		}
	}
}

// End frees the job's place. It is for when the loader has returned, which may be
// long after its flights have timed out.
func (j *Job) End() {
	j.scheduler.mu.Lock()
	defer j.scheduler.mu.Unlock()
	j.end()
}

func (j *Job) end() {
	p := j.places
	if j.state == active {
		p.active--
	}
	if j.state == active || j.state == lending {
		p.begun--
	}
	j.state = ended
	j.leaveLine()
	p.serve()
}
