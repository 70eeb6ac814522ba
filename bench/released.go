package main

import (
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/internal/testkit/released"
)

const releasedName = "the first release"

// againstReleased runs one program, built against today's code and the released commit.
func againstReleased(l *lab) error {
	dir := get(os.MkdirTemp("", "knell-bench"))
	l.later(func() error { return os.RemoveAll(dir) })
	old, today, err := released.Build(l.ctx, "testdata/fleet", dir)
	if errors.Is(err, released.ErrNoHistory) {
		l.report.count("Rows against the first release, which needs git's history", 0, "run", -1)
		return nil
	}
	check(err)

	strictOf := func(program, namespace string) contender {
		turn := l.startFleet(program, l.redis, "-namespace", namespace, "-instances", "8", "-strict")
		return func() []float64 { return turn(l.turn) }
	}
	s := l.compare(strictOf(today, "today"), strictOf(old, "released"))
	l.report.add(row{"Strict Invalidate, 8 instances, p50", releasedName, duration, s[0].median(), s[1].median(), 0.8})

	// Each has a Redis to itself, whose own upkeep counts too.
	idleOf := func(program, namespace string) contender {
		const instances = 50
		server := get(embedded.StartRedisProcess(l.ctx, embedded.RedisConfig{}))
		l.later(server.Close)
		rdb := redis.NewClient(&redis.Options{Addr: server.Addr()})
		l.later(rdb.Close)
		l.startFleet(program, server, "-namespace", namespace, "-instances", "50", "-partitions", "16")
		return func() []float64 {
			began, before := time.Now(), l.redisTime(rdb)
			time.Sleep(l.turn)
			return []float64{float64(l.redisTime(rdb)-before) / time.Since(began).Seconds() / instances}
		}
	}
	s = l.compare(idleOf(today, "idle-today"), idleOf(old, "idle-released"))
	l.report.add(row{"Redis CPU a second of an idle instance, 16 partitions", releasedName, duration, s[0].median(), s[1].median(), 0.25})
	return nil
}

// startFleet returns once testdata/fleet has opened its instances. The result takes a turn.
func (l *lab) startFleet(program string, server *embedded.RedisProcess, args ...string) func(time.Duration) []float64 {
	cmd := exec.CommandContext(l.ctx, program, append(args, "-redis", server.Addr(), "-nats", l.nats.URL())...)
	cmd.Stderr = os.Stderr
	stdin := get(cmd.StdinPipe())
	in, out := json.NewEncoder(stdin), json.NewDecoder(get(cmd.StdoutPipe()))
	check(cmd.Start())
	l.later(func() error { return errors.Join(stdin.Close(), cmd.Wait()) })
	turn := func(d time.Duration) (took []float64) {
		check(in.Encode(d))
		check(out.Decode(&took))
		return took
	}
	turn(0)
	return turn
}
