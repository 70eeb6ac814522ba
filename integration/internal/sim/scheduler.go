package sim

import (
	"container/heap"
	"iter"
	"math"
	"time"
)

const never = time.Duration(math.MaxInt64)

// scheduler runs events in the order of their virtual times, and then of their
// making. Code that blocks runs as a task, a coroutine that an event resumes.
type scheduler struct {
	now     time.Duration
	queue   eventQueue
	serial  uint64
	current *task
	// Idle tasks are used again, since growing a new stack is most of a task's cost.
	tasks, idle []*task
}

// process is what can be paused or killed. Events of the servers have none.
type process struct {
	paused, dead bool
	held         []func()
}

type event struct {
	at     time.Duration
	serial uint64
	of     *process
	run    func()
}

type eventQueue []*event

func (q eventQueue) Len() int      { return len(q) }
func (q eventQueue) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q eventQueue) Less(i, j int) bool {
	return q[i].at < q[j].at || (q[i].at == q[j].at && q[i].serial < q[j].serial)
}
func (q *eventQueue) Push(e any) { *q = append(*q, e.(*event)) }
func (q *eventQueue) Pop() any {
	last := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return last
}

func (s *scheduler) at(when time.Duration, of *process, run func()) {
	s.serial++
	heap.Push(&s.queue, &event{max(when, s.now), s.serial, of, run})
}

func (s *scheduler) after(d time.Duration, of *process, run func()) { s.at(s.now+d, of, run) }

// next runs one event, and reports whether there was one before end.
func (s *scheduler) next(end time.Duration) bool {
	if len(s.queue) == 0 || s.queue[0].at > end {
		return false
	}
	e := heap.Pop(&s.queue).(*event)
	switch s.now = e.at; {
	case e.of != nil && e.of.dead:
	case e.of != nil && e.of.paused:
		e.of.held = append(e.of.held, e.run)
	default:
		e.run()
	}
	return true
}

type task struct {
	of     *process
	job    func()
	resume func() (struct{}, bool)
	yield  func(struct{}) bool
	stop   func()
	work
}

// stopped unwinds a task that is still waiting when the run ends.
type stopped struct{}

func (s *scheduler) spawn(of *process, job func()) {
	s.at(s.now, of, func() {
		if len(s.idle) == 0 {
			s.idle = append(s.idle, s.newTask())
		}
		t := s.idle[len(s.idle)-1]
		s.idle, t.of, t.job, t.work = s.idle[:len(s.idle)-1], of, job, work{}
		s.run(t)
	})
}

func (s *scheduler) newTask() *task {
	t := &task{}
	t.resume, t.stop = iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if r := recover(); r != nil && r != (stopped{}) {
				panic(r)
			}
		}()
		for t.yield = yield; ; {
			t.job()
			if s.idle = append(s.idle, t); !yield(struct{}{}) {
				return
			}
		}
	})
	s.tasks = append(s.tasks, t)
	return t
}

func (s *scheduler) run(t *task) {
	s.current = t
	t.resume()
	s.current = nil
}

func (s *scheduler) stopTasks() {
	for _, t := range s.tasks {
		t.stop()
	}
}

// signal fires once.
type signal struct {
	fired   bool
	waiters []func()
}

func (g *signal) fire() {
	for _, wake := range g.waiters {
		wake()
	}
	g.fired, g.waiters = true, nil
}

// wait blocks the current task, and reports whether the signal fired in time.
func (s *scheduler) wait(g *signal, until time.Duration) bool {
	if g.fired || until <= s.now {
		return g.fired
	}
	t, woken := s.current, false
	of, wake := t.of, func() {
		if !woken {
			woken = true
			s.run(t)
		}
	}
	g.waiters = append(g.waiters, func() { s.at(s.now, of, wake) })
	if until != never {
		s.at(until, of, wake)
	}
	if !t.yield(struct{}{}) {
		panic(stopped{})
	}
	return g.fired
}

func (s *scheduler) sleep(d time.Duration) { s.wait(&signal{}, s.now+d) }
