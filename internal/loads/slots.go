package loads

import (
	"container/list"
	"context"
)

// Job is one call of a loader.
type Job struct {
	scheduler *Scheduler
	slots     *slots
	state     jobState
	keys      int

	// In a queue, it has an element there and somebody to wake.
	queue   *list.List
	element *list.Element
	waker   *waker

	// waits are its loader's calls, of which blocked are waiting just now.
	waits    []*waits
	blocked  int
	searched uint64
}

type jobState uint8

const (
	inQueue jobState = iota
	active
	// lending has begun, and has lent its slot while its loader waits.
	lending
	ended
)

// slots is a cache's cap. A slot that is lent goes only to a job that some
// loader waits for: others would pile up half-done loads. So whatever a loader
// waits for needs only an active job to end, and caps alone cannot deadlock.
type slots struct {
	limit int
	// begun counts the jobs that are active or lending.
	begun, active int
	// The queues are served in this order.
	resuming, needed, others list.List
}

func (p *slots) serve() {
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
	if j.state == inQueue {
		j.slots.begun++
	}
	j.state = active
	j.slots.active++
	j.leaveQueue()
}

// ask gets the job a slot, or puts it in a queue.
func (j *Job) ask(queue *list.List) {
	p := j.slots
	if p.active < p.limit && (queue != &p.others || p.begun < p.limit) {
		j.activate()
		return
	}
	j.queue, j.element, j.waker = queue, queue.PushBack(j), j.scheduler.newWaker()
}

func (j *Job) leaveQueue() {
	if j.queue != nil {
		j.queue.Remove(j.element)
		j.queue = nil
		j.waker.wake()
	}
}

// prioritize is for a job that a loader has come to wait for.
func (j *Job) prioritize() {
	if p := j.slots; j.queue == &p.others {
		p.others.Remove(j.element)
		j.queue, j.element = &p.needed, p.needed.PushBack(j)
		p.serve()
	}
}

func (j *Job) lend() {
	j.blocked++
	j.leaveQueue() // Another of the loader's goroutines may be waiting to resume.
	if j.state == active {
		j.state = lending
		j.slots.active--
		j.slots.serve()
	}
}

// reclaim waits for a slot, once none of the loader's calls is blocked.
func (j *Job) reclaim(ctx context.Context) {
	if j.blocked--; j.blocked > 0 || j.state != lending {
		return
	}
	j.ask(&j.slots.resuming)
	if w := j.waker; j.state == lending {
		// A caller whose context ends must not be kept, so it takes a slot too many.
		if j.scheduler.sleep(ctx, w, Forever); !w.fired {
			j.activate()
		}
	}
}

// End frees the job's slot. It is for when the loader has returned, which may be
// long after its fetches have timed out.
func (j *Job) End() {
	j.scheduler.mu.Lock()
	defer j.scheduler.mu.Unlock()
	j.end()
}

func (j *Job) end() {
	p := j.slots
	if j.state == active {
		p.active--
	}
	if j.state == active || j.state == lending {
		p.begun--
	}
	j.state = ended
	j.leaveQueue()
	p.serve()
}
