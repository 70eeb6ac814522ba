package main

import (
	"os"
	"runtime"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/internal/testkit/testenv"
)

func TestVerifyPassesOnEmbeddedServers(t *testing.T) {
	t.Parallel()
	p := command(t, nil, "verify", "--strict", "--duration=3s", "--keys=12", "--reads=2000", "--seed=7", "--json")
	p.exits(0, "on embedded", " reads, ").leftNothing()
	type report struct {
		Strict                          bool
		Seed, Reads, Writes, Violations int
	}
	if r := decode[report](p); len(r) != 1 || !r[0].Strict || r[0].Seed != 7 || r[0].Reads == 0 || r[0].Writes == 0 || r[0].Violations != 0 {
		t.Error(p)
	}
}

// The test plays a Redis that brings deleted entries back.
func TestVerifyFailsOnAViolationAndCleansUpAfterCtrlC(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("a test cannot send Ctrl-C there")
	}
	t.Parallel()
	redis, nats := testenv.Redis(t), testenv.NATS(t)
	rdb, ctx := redis.Client(t), t.Context()
	p := command(t, nil, "verify", "--redis=redis://"+redis.Addr(), "--nats="+nats.URL(),
		"--max-staleness=200ms", "--duration=1m", "--keys=32", "--reads=2000").start()

	first := make(map[string]string)
	testenv.Eventually(t, "a violation", func() bool {
		for _, key := range rdb.Keys(ctx, "knell:*:e:plain:[0-3]").Val() {
			if first[key] == "" {
				first[key] = rdb.Get(ctx, key).Val()
			}
			must(t, rdb.Set(ctx, key, first[key], 0).Err())
		}
		progress := p.stderr.String()
		return strings.HasSuffix(progress, " violations\n") && !strings.HasSuffix(progress, " 0 violations\n")
	})
	p.signal(os.Interrupt).exits(exitFailed, "reads broke a promise", "of key plain:", "due everywhere at", "Propagation")

	js, err := jetstream.New(nats.Conn(t))
	must(t, err)
	account, err := js.AccountInfo(ctx)
	must(t, err)
	if keys, err := rdb.Keys(ctx, "*").Result(); err != nil || len(keys) > 0 || account.Streams > 0 {
		t.Errorf("left behind: %d streams and the keys %q, %v", account.Streams, keys, err)
	}
}

func TestVerifyRefusesARunThatCouldProveNothing(t *testing.T) {
	t.Parallel()
	for flag, cause := range map[string]string{
		"--instances=1":       "number of instances",
		"--duration=1s":       "twice MaxStaleness",
		"--writes=0":          "invalid rates",
		"--max-staleness=1ms": "invalid MaxStaleness",
	} {
		command(t, nil, "verify", flag).exits(exitUsage, cause).leftNothing()
	}
}
