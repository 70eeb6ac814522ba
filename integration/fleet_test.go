//go:build unix

package integration

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/internal/verify"
)

// mode is a consistency mode, and the name of the namespace that has it.
type mode int

const (
	bounded mode = iota
	strict
)

func (m mode) String() string { return [...]string{"bounded", "strict"}[m] }

func modeOf(spec verify.Spec) mode {
	if spec.Strict {
		return strict
	}
	return bounded
}

// slowLoad is short enough to end within a fault.
const slowLoad = time.Second

// plan shapes a fleet. Zero values are those of the fault suite.
type plan struct {
	processes, copies, partitions, keys int
	bound                               time.Duration
	modes                               []mode
	load                                Load
	// idle leaves all traffic to the test.
	idle bool
}

// fleet is a set of processes, each with an instance in each mode, so that one
// fault tests both. Only its test's goroutine may use it.
type fleet struct {
	plan
	*servers
	t       *testing.T
	rng     *rand.Rand
	sources []*verify.Source // in the order of modes
	procs   []*process
	began   time.Time
	notes   tail
	// excuses end what [fleet.excuseLoads] began.
	excuses []func()

	// These reach the servers past every link.
	admin redis.UniversalClient
	nc    *nats.Conn
	js    jetstream.JetStream
}

// startFleet returns once the instances are open, with no load yet. Whatever else
// the test checks, it fails if any read broke a promise or returned an error, or
// if there were needless loads.
func startFleet(t *testing.T, s *servers, p plan) *fleet {
	p.processes, p.copies, p.keys = cmp.Or(p.processes, 3), cmp.Or(p.copies, 1), cmp.Or(p.keys, 96)
	p.partitions, p.bound = cmp.Or(p.partitions, s.spread, 1), cmp.Or(p.bound, time.Second)
	if !p.idle {
		p.load.Workload = cmp.Or(p.load.Workload, verify.Workload{Reads: 300, Writes: 2, SlowLoad: slowLoad})
	}
	if p.modes == nil {
		p.modes = []mode{bounded, strict}
	}
	f := &fleet{plan: p, servers: s, t: t, rng: seeded(t)}
	f.connect()

	config := workerConfig{target: s.target, Copies: p.copies, Partitions: p.partitions}
	dir := t.TempDir()
	f.began = time.Now()
	for _, m := range f.modes {
		path := filepath.Join(dir, m.String())
		source, err := verify.CreateShared(path, verify.Spec{Keys: p.keys, Strict: m == strict, MaxStaleness: p.bound})
		f.must(err)
		t.Cleanup(func() { f.must(source.Close()) })
		f.sources, config.Sources = append(f.sources, source), append(config.Sources, path)
	}
	for i := range p.processes {
		f.procs = append(f.procs, f.newProcess(fmt.Sprintf("process %d", i+1), config))
	}
	t.Cleanup(f.end)
	for _, p := range f.procs {
		p.launch()
	}
	for _, p := range f.procs {
		p.await()
	}
	return f
}

// seeded gives a test the same choices whichever others run.
func seeded(t *testing.T) *rand.Rand {
	return rand.New(rand.NewPCG(*seed, xxhash.Sum64String(t.Name())))
}

// direct is the fleet's target without the instances' restricted user.
func (f *fleet) direct() target {
	direct := f.target
	direct.User = ""
	return direct
}

func (f *fleet) connect() {
	direct := f.direct()
	f.admin = direct.redisClient(nil)
	f.t.Cleanup(func() { f.must(f.admin.Close()) })
	f.nc = testenv.NATSConn(f.t, direct.NATS, direct.natsOptions()...)
	var err error
	f.js, err = jetstream.New(f.nc)
	f.must(err)
}

func (f *fleet) newProcess(name string, config workerConfig) *process {
	p := &process{f: f, name: name, config: config}
	if f.redis != nil && !f.unlinked {
		p.redis = testenv.Link(f.t, f.redis.Addr())
		p.config.RedisAddrs = []string{p.redis.Addr()}
	}
	if f.nats != nil && !f.unlinked {
		p.nats = testenv.Link(f.t, f.nats.Addr())
		p.config.NATS = p.nats.Addr()
	}
	return p
}

// end kills what is left, and gives the verdict.
func (f *fleet) end() {
	for _, p := range f.procs {
		if p.cmd != nil {
			p.kill()
		}
	}
	for _, m := range f.modes {
		c := f.source(m).Counts()
		f.t.Logf("%v: %+v", m, c)
		if c.Violations > 0 || c.ReadErrors > 0 {
			f.t.Errorf("%v: %d violations and %d failed reads", m, c.Violations, c.ReadErrors)
		}
		// A short fault can stay within its allowance, and a row of them not.
		if !f.t.Failed() {
			f.judgeLoads(m, c)
		}
		for _, v := range f.source(m).Violations() {
			f.t.Logf("%v: %v", m, v)
		}
	}
	if !f.t.Failed() {
		return
	}
	f.t.Logf("-seed %d, began at %s\n%s", *seed, f.began.Format(time.StampMilli), &f.notes)
	for _, p := range f.procs {
		f.t.Logf("log of %s:\n%s", p.name, &p.log)
	}
}

func (f *fleet) source(m mode) *verify.Source { return f.sources[slices.Index(f.modes, m)] }

func (f *fleet) call(m mode, key int, op verify.Op) Call {
	return Call{Instance: slices.Index(f.modes, m), Key: key, Op: op}
}

func (f *fleet) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

// notef adds to the timeline that a failed test prints, on the clock of the violations.
func (f *fleet) notef(format string, args ...any) {
	fmt.Fprintf(&f.notes, "%9.3fs %s\n", time.Since(f.began).Seconds(), strings.TrimSpace(fmt.Sprintf(format, args...)))
}

// cast returns three processes in an order that the seed chooses.
func (f *fleet) cast() (a, b, c *process) {
	order := f.rng.Perm(len(f.procs))
	a, b, c = f.procs[order[0]], f.procs[order[1]], f.procs[order[2]]
	f.notef("a is %s, b is %s, c is %s", a.name, b.name, c.name)
	return a, b, c
}

func (f *fleet) coin() bool { return f.rng.IntN(2) == 0 }

// running returns the processes that can answer.
func (f *fleet) running() []*process {
	return slices.DeleteFunc(slices.Clone(f.procs), func(p *process) bool { return p.cmd == nil || p.frozen })
}

// work replaces the load of some processes, each time with other random choices.
func (f *fleet) work(load Load, procs ...*process) {
	load.Seed = f.rng.Uint64()
	var waits []func() (None, error)
	for _, p := range procs {
		waits = append(waits, begin[None](p, "Work", load))
	}
	for _, wait := range waits {
		_, err := wait()
		f.must(err)
	}
}
