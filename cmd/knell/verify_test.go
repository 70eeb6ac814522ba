package main

import (
	"os"
	"runtime"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/bus"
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

func TestVerifyWithLatencyPartitionsAndUnrelatedNames(t *testing.T) {
	t.Parallel()
	redis, nats := testenv.Redis(t), testenv.NATS(t)
	rdb := redis.Client(t)
	p := command(t, nil, "verify", "--redis=redis://"+redis.Addr(), "--nats="+nats.URL(), "--duration=3s", "--keys=12", "--reads=2000",
		"--partitions=3", "--unrelated=50", "--redis-latency=20ms", "--nats-latency=20ms", "--json").start()
	testenv.Eventually(t, "three partitions", func() bool { return len(rdb.Keys(t.Context(), "knell:*:head").Val()) == 3 })
	p.exits(0)
	type report struct {
		Loads, Unrelated int
		HitRate          float64 `json:"hit_rate"`
		QuietReads       int     `json:"quiet_reads"`
		QuietExcused     int     `json:"quiet_excused"`
		Needless         []string
	}
	r := decode[report](p)
	if len(r) != 1 || r[0].Loads == 0 || r[0].Unrelated == 0 || r[0].HitRate == 0 || r[0].QuietReads+r[0].QuietExcused == 0 || r[0].Needless == nil {
		t.Error(p)
	}
}

// The test plays a neighbour that invalidates what the run takes for quiet.
func TestVerifyFailsOnNeedlessLoads(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("a test cannot send Ctrl-C there")
	}
	t.Parallel()
	redis, nats := testenv.Redis(t), testenv.NATS(t)
	rdb, ctx := redis.Client(t), t.Context()
	p := command(t, nil, "verify", "--redis=redis://"+redis.Addr(), "--nats="+nats.URL(),
		"--max-staleness=4s", "--duration=1m", "--instances=2", "--keys=12", "--reads=100", "--writes=0.1").start()
	var namespace string
	testenv.Eventually(t, "the namespace", func() bool {
		for _, head := range rdb.Keys(ctx, "knell:*:head").Val() {
			namespace = strings.TrimSuffix(strings.TrimPrefix(head, "knell:{"), ":0}:head")
		}
		return namespace != "" && strings.Contains(p.stderr.String(), " reads, ")
	})
	publisher, err := bus.NewPublisher(nats.Conn(t), namespace)
	must(t, err)
	testenv.Eventually(t, "needless loads", func() bool {
		must(t, publisher.InvalidateTags(ctx, "quiet"))
		return strings.Count(p.stderr.String(), "needless loads") >= 2
	})
	p.signal(os.Interrupt).exits(exitFailed, "knell: needless loads: ", "that nobody invalidated", "Hit rate", "Loads")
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
		return strings.Count(progress, " violations") > strings.Count(progress, " 0 violations")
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
		"--instances=1":                     "number of instances",
		"--duration=1s":                     "twice MaxStaleness",
		"--writes=0":                        "invalid rates",
		"--max-staleness=1ms":               "invalid MaxStaleness",
		"--partitions=-1":                   "number of partitions",
		"--unrelated=NaN":                   "rate of unrelated names",
		"--unrelated=5 --unrelated-batch=0": "batch of unrelated names",
		"--slow-load=1m":                    "time of a slow load",
		"--redis-latency=-1ms":              "invalid --redis-latency",
		"--nats-latency=1s":                 "a quarter of --backend-timeout",
	} {
		command(t, nil, strings.Fields("verify "+flag)...).exits(exitUsage, cause).leftNothing()
	}
}
