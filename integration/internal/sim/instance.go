package sim

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/integration/internal/redismodel"
	"github.com/knell/knell/internal/control"
	"github.com/knell/knell/internal/derived"
	"github.com/knell/knell/internal/entries"
	"github.com/knell/knell/internal/follow"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/loads"
	"github.com/knell/knell/internal/redisio"
	"github.com/knell/knell/l1"
	"github.com/knell/knell/l2"
	"github.com/knell/knell/tagindex"
)

// A slow clock loses one part in this many, which is within a lease's margin.
const drift = 200

// origin keeps the instants from before a member joined positive, as in the product.
const origin = coherence.Instant(1 << 60)

// instance is a member as it runs.
type instance struct {
	Member
	process
	sim   *simulation
	index int
	name  string
	// serving is from the end of Open until the start of Close, or a crash.
	serving Span
	// degraded is set if it opened without a server. What it loads until then, it drops.
	degraded bool

	cfg     control.Config
	machine *control.Machine
	timer   coherence.Instant
	calls   map[control.CallID]*pendingCall
	lastID  control.CallID

	guard  *coherence.Guard
	inputs *derived.Table
	sets   []*derived.Set
	// newView fires when the guard's view is replaced.
	newView *signal
	cells   []tagindex.Cells
	stores  [len(caches)]*entries.Store[*value]
	loads   [len(caches)]*loads.Cache[*fetchData]
	store   *l2.Store
	space   *keyspace.Space

	// bound is zero unless the world follows a source, and follower nil unless one runs here.
	bound    follow.Bound
	follower *follower

	redis       []*link
	nats        *link
	subscribed  bool
	checkedLink uint64
	assigned    []uint64
}

// work is what a task carries with it, as a context would.
type work struct {
	deadline time.Duration
	// setting is the version that a Set is writing.
	setting uint64
	// leaseWait is how long it has waited for leases with nothing else in between.
	leaseWait time.Duration
	// stalled is how long it was kept off the processor.
	stalled time.Duration
}

type pendingCall struct {
	ended signal
	done  control.Done
}

func (s *simulation) startFleet() {
	for i, m := range s.Members {
		in := &instance{Member: m, sim: s, index: i, name: coherence.Epoch(s.Uint64()).String(), serving: Span{never, never}}
		in.nats = &link{sim: s, member: i, server: Bus, trip: m.NATSTrip}
		for shard := range s.Shards {
			in.redis = append(in.redis, &link{sim: s, member: i, server: shard, trip: m.RedisTrip})
		}
		s.instances = append(s.instances, in)
		s.at(m.Join, &in.process, func() { in.spawn(in.open) })
		if m.End != 0 {
			s.at(m.End, nil, in.end)
		}
	}
}

func (in *instance) String() string { return fmt.Sprint("i", in.index) }

func (in *instance) spawn(job func()) { in.sim.spawn(&in.process, job) }

// open starts degraded if it must.
func (in *instance) open() {
	s := in.sim
	in.cfg = control.Config{Settings: s.Settings, Subjects: subjects, Instance: in.name, NATS: s.NATS, Timeout: s.Timeout, Tick: s.Interval(), Seed: s.Uint64()}
	in.machine, in.calls = control.New(in.cfg), make(map[control.CallID]*pendingCall)
	in.inputs = derived.NewTable(s.Partitions, in.now, in.evict)
	in.guard, in.newView, in.cells = in.inputs.Guard, &signal{}, make([]tagindex.Cells, s.Partitions)
	scheduler := loads.NewScheduler(tasks{in})
	for i := range in.stores {
		in.loads[i] = loads.NewCache[*fetchData](scheduler, loads.Limits{Refreshes: 64, Timeout: loadTimeout, FleetWait: fleetWait})
		in.stores[i] = must(entries.New[*value](entries.Keys{}, in.cells, l1.Budget{Entries: 256, Bytes: 1 << 20}))
	}
	in.space = keyspace.New(redismodel.Client(in.roundTrip), keyspace.Options{
		Namespace: namespace, Settings: s.Settings, Tombstones: s.Tombstones, LogBytes: s.LogBytes, Random: s.Uint64,
	})
	in.store = redisio.NewStore(in.space)
	if s.NATS {
		in.call(func(id control.CallID) control.Input { return control.Attach{ID: id} })
	}
	done := in.call(func(id control.CallID) control.Input { return control.Open{ID: id} })
	s.note(nil, "%v opens: %v", in, errors.Join(done.Err, done.StreamErr))
	in.serving.From, in.degraded = s.now, done.Err != nil || done.StreamErr != nil
	if s.judgeOpen(in); s.Following != nil {
		in.startFollowing()
	}
}

func (in *instance) end() {
	s := in.sim
	if in.serving.To = s.now; in.Crashes || in.serving.From == never {
		in.dead = true
		s.note(nil, "%v crashes", in)
		return
	}
	in.spawn(func() {
		in.guard.Close()
		in.newView.fire()
		done := in.call(func(id control.CallID) control.Input { return control.Close{ID: id} })
		s.note(nil, "%v closes: %v", in, done.Err)
		s.sleep(time.Nanosecond) // The calls that it has ended return.
		in.dead = true
	})
}

// now reads the instance's monotonic clock.
func (in *instance) now() coherence.Instant {
	elapsed := in.sim.now - in.Join
	if in.SlowClock {
		elapsed -= elapsed / drift
	}
	return origin + coherence.Instant(elapsed)
}

// when returns a virtual time by which the instance's clock has reached an instant.
func (in *instance) when(at coherence.Instant) time.Duration {
	d := at.Sub(in.now())
	if in.SlowClock && d > 0 {
		d += d/(drift-1) + 2
	}
	return in.sim.now + d
}

func (in *instance) call(input func(control.CallID) control.Input) control.Done {
	in.lastID++
	c := &pendingCall{}
	in.calls[in.lastID] = c
	in.step(input(in.lastID))
	in.sim.wait(&c.ended, never)
	return c.done
}

func (in *instance) step(inputs ...control.Input) {
	var calls []control.RedisCall
	for _, input := range inputs {
		calls = append(calls, in.stepOnce(input)...)
	}
	for _, trip := range redisio.Group(calls, in.space.Server) {
		in.callRedis(trip)
	}
}

func (in *instance) stepOnce(input control.Input) (calls []control.RedisCall) {
	s, now, view, overrun := in.sim, in.now(), in.guard.View(), false
	in.traceStep("<", input)
	for _, effect := range in.machine.Step(now, input) {
		in.traceStep(">", effect)
		switch e := effect.(type) {
		case control.GuardChange:
			overrun = e.On(in.guard, now) || overrun
		case control.Done:
			in.calls[e.ID].done = e
			in.calls[e.ID].ended.fire()
			delete(in.calls, e.ID)
		case control.Log:
			s.note(nil, "%v logs %q %v", in, e.Message, e.Attrs)
		case control.Arrived:
		case control.WantProof:
			in.follower.wanted.fire()
		case control.RedisCall:
			calls = append(calls, e)
		default:
			in.callNATS(e)
		}
	}
	if in.guard.View() != view {
		in.newView.fire()
		in.newView = &signal{}
	}
	if next := in.machine.Deadline(); next != in.timer && next != coherence.Forever {
		in.timer = next
		s.at(in.when(next), &in.process, func() {
			if in.timer == next {
				in.timer = 0
				in.step(control.Tick{})
			}
		})
	}
	if overrun {
		in.step(control.Overran{Limit: control.Memory})
	}
	return calls
}

func (in *instance) traceStep(direction string, what any) {
	if in.sim.trace != nil {
		in.sim.tracef("%v %s %T %s", in, direction, what, must(json.Marshal(what)))
	}
}

// ask calls a server on a task of its own, and gives the machine the reply.
func (in *instance) ask(timeout time.Duration, call func() control.Input) {
	in.spawn(func() {
		in.sim.current.deadline = in.sim.now + timeout
		in.step(call())
	})
}

func (in *instance) callRedis(trip redisio.Trip) {
	in.spawn(func() {
		in.sim.current.deadline = in.sim.now + trip.Timeout(in.sim.Timeout)
		replies := trip.Perform(context.Background(), in.store)
		if head, ok := replies[0].(control.HeadRead); ok && len(head.Unfinished) > 0 {
			in.sim.judgeTakeOver(in)
		}
		in.step(replies...)
	})
}

// guarded makes a caller's own call to Redis, behind the breaker and the timeout.
func guarded[T any](in *instance, partition int, call func(context.Context) (T, error)) (out T, err error) {
	if err := in.machine.Failure(partition); err != nil {
		return out, err
	}
	in.sim.current.deadline = in.sim.now + in.sim.Timeout
	if out, err = call(context.Background()); err != nil && !errors.Is(err, keyspace.ErrNoRoom) {
		in.step(control.RedisFailed{Partition: partition, Err: err})
	}
	return out, err
}

func script[T any](in *instance, partition int, call keyspace.Call[T]) (T, error) {
	return guarded(in, partition, func(ctx context.Context) (T, error) { return call.Do(ctx, in.space) })
}
