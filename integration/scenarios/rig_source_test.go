package scenarios

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/testkit/testenv"
)

// table is the source of a test fleet.
type table struct {
	mu    sync.Mutex
	rows  map[int]row
	gates map[int]*gate
	err   error
	loads atomic.Int64
}

type row struct {
	value string
	tags  []string
}

func newTable() *table { return &table{rows: make(map[int]row), gates: make(map[int]*gate)} }

func (db *table) put(key int, value string, tags ...string) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.rows[key] = row{value, tags}
}

func (db *table) remove(key int) {
	db.mu.Lock()
	defer db.mu.Unlock()
	delete(db.rows, key)
}

// fail makes loads return err, until it is called with nil.
func (db *table) fail(err error) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.err = err
}

// hold stops the key's next load after it has read its row, and before it has
// declared any tag.
func (db *table) hold(t *testing.T, key int) *gate {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.gates[key] = newGate(t)
	return db.gates[key]
}

func (db *table) load(ctx context.Context, key int) (string, error) {
	db.loads.Add(1)
	db.mu.Lock()
	r, found := db.rows[key]
	g, err := db.gates[key], db.err
	delete(db.gates, key)
	db.mu.Unlock()

	g.pass()
	knell.Tag(ctx, r.tags...)
	if err == nil && !found {
		err = fmt.Errorf("row %d: %w", key, knell.ErrNotFound)
	}
	return r.value, err
}

// gate stops one goroutine until the test lets it go.
type gate struct {
	t               *testing.T
	reached, opened chan struct{}
	once            sync.Once
}

func newGate(t *testing.T) *gate {
	g := &gate{t: t, reached: make(chan struct{}), opened: make(chan struct{})}
	t.Cleanup(g.open)
	return g
}

func (g *gate) pass() {
	if g != nil {
		close(g.reached)
		<-g.opened
	}
}

// await returns once a goroutine has stopped at the gate.
func (g *gate) await() {
	g.t.Helper()
	select {
	case <-g.reached:
	case <-testenv.Context(g.t).Done():
		g.t.Fatal("nothing reached the gate")
	}
}

func (g *gate) open() { g.once.Do(func() { close(g.opened) }) }

// redisTap sits in an instance's Redis client, to count its round trips and to
// interfere with chosen ones.
type redisTap struct {
	trips atomic.Int64
	// moved, if set, gets every command, as after a failover.
	moved atomic.Pointer[redis.Client]

	mu    sync.Mutex
	traps []trap
}

// trap takes over the first command that matches. send sends it, and may be
// called any number of times.
type trap struct {
	match func(redis.Cmder) bool
	run   func(send func() error) error
}

func (tap *redisTap) on(match func(redis.Cmder) bool, run func(send func() error) error) {
	tap.mu.Lock()
	defer tap.mu.Unlock()
	tap.traps = append(tap.traps, trap{match, run})
}

// holdReply lets a command run, and keeps its reply from the instance.
func (tap *redisTap) holdReply(t *testing.T, match func(redis.Cmder) bool) *gate {
	g := newGate(t)
	tap.on(match, func(send func() error) error {
		defer g.pass()
		return send()
	})
	return g
}

// holdRequest keeps a command from Redis.
func (tap *redisTap) holdRequest(t *testing.T, match func(redis.Cmder) bool) *gate {
	g := newGate(t)
	tap.on(match, func(send func() error) error {
		g.pass()
		return send()
	})
	return g
}

func (tap *redisTap) DialHook(next redis.DialHook) redis.DialHook { return next }

func (tap *redisTap) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		tap.trips.Add(1)
		if other := tap.moved.Load(); other != nil {
			return other.Process(ctx, cmd)
		}
		send := func() error { return next(ctx, cmd) }
		tap.mu.Lock()
		for i, t := range tap.traps {
			if t.match(cmd) {
				tap.traps = append(tap.traps[:i], tap.traps[i+1:]...)
				tap.mu.Unlock()
				return t.run(send)
			}
		}
		tap.mu.Unlock()
		return send()
	}
}

func (tap *redisTap) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		tap.trips.Add(1)
		return next(ctx, cmds)
	}
}

func command(name string) func(redis.Cmder) bool {
	return func(cmd redis.Cmder) bool { return cmd.Name() == name }
}

// script matches a run of the named script. It loads the scripts first, so that
// the run that it matches is not merely one that Redis answers with NOSCRIPT.
func (f *fleet) script(name string) func(redis.Cmder) bool {
	f.t.Helper()
	sha, err := f.rdb.ScriptLoad(f.ctx, keyspace.Source(name)).Result()
	must(f.t, err)
	return func(cmd redis.Cmder) bool { return cmd.Name() == "evalsha" && cmd.Args()[1] == sha }
}
