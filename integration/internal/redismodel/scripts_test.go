package redismodel

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/internal/keyspace"
)

// tee gives each of a store's commands to both servers, and compares the answers.
type tee struct {
	*pair
	now     time.Time
	sources map[string]string
	// outcomes has the first word of each script's reply.
	outcomes map[string]bool
}

func newTee(t *testing.T) *tee {
	e := &tee{now: time.Now(), sources: map[string]string{}, outcomes: map[string]bool{}}
	e.pair = newPair(t, func() time.Time { return e.now })
	return e
}

var scriptSHA = regexp.MustCompile(`script: \w{40}`)

func (e *tee) run(cmd redis.Cmder) {
	e.now = e.now.Add(1234 * time.Microsecond)
	twin := cmd.Clone()
	if e.server.Process(cmd); redis.HasErrorPrefix(cmd.Err(), "NOSCRIPT") {
		return
	}
	if script, ok := cmd.(*redis.Cmd); ok && strings.HasPrefix(cmd.Name(), "eval") {
		twin = e.twin(script)
		if reply, _ := script.StringSlice(); len(reply) > 0 {
			e.outcomes[reply[0]] = true
		}
	}
	_ = e.real.Process(e.ctx, twin) // The error is part of the answer.
	if cmd.Name() == "scan" {
		for _, scan := range []redis.Cmder{cmd, twin} {
			keys, _ := scan.(*redis.ScanCmd).Val()
			slices.Sort(keys)
		}
	}
	if got, want := answer(cmd), answer(twin); scriptSHA.ReplaceAllString(got, "") != scriptSHA.ReplaceAllString(want, "") {
		e.t.Errorf("%.600q\nmodel: %s\nRedis: %s", fmt.Sprint(cmd.Args()[min(2, len(cmd.Args())-1):]), got, want)
	}
}

// twin returns the script for the real server, which gets the model's time and
// replication id as arguments: epochs and heads are made of them.
func (e *tee) twin(cmd *redis.Cmd) *redis.Cmd {
	args := slices.Clone(cmd.Args())
	source := args[1].(string)
	if cmd.Name() == "eval" {
		e.sources[sha1Hex(source)] = source
	} else {
		source = e.sources[source]
	}
	args[0], args[1] = "eval", "local given = { table.remove(ARGV), table.remove(ARGV), table.remove(ARGV) } "+
		"local function given_info(real) return type(real) == 'string' and given[3] or real end "+
		strings.NewReplacer(
			"redis.pcall('TIME')", "given",
			"redis.pcall('INFO', 'replication')", "given_info(redis.pcall('INFO', 'replication'))",
		).Replace(source)
	return redis.NewCmd(e.ctx, append(args, e.server.replication, e.now.Nanosecond()/1000, e.now.Unix())...)
}

// disturb compares the data, and then does something to both servers.
func (e *tee) disturb(fault int) {
	e.sameData()
	e.setFull(fault%8 == 0)
	e.denyInfo(fault%5 == 0)
	switch keys := e.server.Keys(); {
	case fault%23 == 0:
		e.flush()
	case fault%11 == 0:
		e.server.NewReplicationID()
	case fault%2 == 0 && len(keys) > 0:
		e.evict(keys[fault%len(keys)])
	}
}

func TestKnellsScripts(t *testing.T) {
	e := newTee(t)
	refusals := 0
	for seed := range uint64(4) {
		e.disturb(23)
		d := newDriver(e.ctx, e.run, seed, 5, 1000)
		for step := 0; step < 1500 && !t.Failed(); step++ {
			if step%20 == 0 {
				e.disturb(d.random.IntN(1000))
			}
			if err := d.step(); err != nil {
				equal(t, "the error", err, keyspace.ErrNoRoom)
				refusals++
			}
		}
	}
	e.disturb(1)
	equal(t, "full memory refused something", refusals > 0, true)
	const outcomes = "committed skipped conflict unknown raced overtaken stored refused late outrun moved held busy changed done 0 1"
	for outcome := range strings.FieldsSeq(outcomes) {
		equal(t, "some script answered "+outcome, e.outcomes[outcome], true)
	}

	strict := newDriver(e.ctx, e.run, 1, 0, 0)
	_, err := strict.renew(keyspace.Renewal{})
	must(t, err)
	_, err = newDriver(e.ctx, e.run, 0, 0, 0).renew(keyspace.Renewal{})
	equal(t, "other settings are refused", strings.Contains(fmt.Sprint(err), "Strict"), true)

	must(t, keyspace.Destroy(e.ctx, strict.client, "model"))
	e.sameData()
	equal(t, "keys after Destroy", e.server.Keys(), []string{})
}

func TestLargeInvalidation(t *testing.T) {
	e := newTee(t)
	d, keys := newDriver(e.ctx, e.run, 0, 3000, 0), make([]string, 2000)
	for round := range 3 {
		for i := range keys {
			keys[i] = fmt.Sprint("c:", round*1500+i)
		}
		must(t, d.invalidate(keys...))
		e.sameData()
	}
}
