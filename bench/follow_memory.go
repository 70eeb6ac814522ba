package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/postgres"
)

// followerVariable makes this program a follower and nothing else. It holds the three servers' addresses.
const (
	followerVariable  = "KNELL_BENCH_FOLLOWER"
	followerNamespace = "million"
)

// followMemory reads the kernel's record of the most memory that a follower's
// process ever held, with its code, its runtime and its client.
func followMemory(l *lab) error {
	if runtime.GOOS != "linux" {
		fmt.Fprintln(os.Stderr, "bench: follow-memory is skipped, since it needs Linux's /proc")
		return nil
	}
	db, g := l.startDatabase(0), newGroup(l, knell.Config{Namespace: followerNamespace}, 1)
	child := exec.CommandContext(l.ctx, get(os.Executable()))
	child.Env = append(os.Environ(), fmt.Sprint(followerVariable, "=", l.redis.Addr(), " ", l.nats.URL(), " ", db.url()))
	child.Stderr = os.Stderr
	input := get(child.StdinPipe())
	check(child.Start())
	l.later(func() error { return errors.Join(input.Close(), child.Wait()) })

	peak := func() float64 {
		l.await("the follower's proof", func() bool { return g.clients[0].SyncSource(l.ctx, source) == nil })
		status := get(os.ReadFile(fmt.Sprintf("/proc/%d/status", child.Process.Pid)))
		m := regexp.MustCompile(`VmHWM:\s*(\d+) kB`).FindSubmatch(status)
		if m == nil {
			check(errors.New("the follower's process has ended"))
		}
		return get(strconv.ParseFloat(string(m[1]), 64)) / 1024
	}
	l.report.count("Follower's process at rest, peak resident", peak(), "MiB", -1)
	const rows = 1_000_000
	get(g.readers[0].Get(l.ctx, rows-1))
	slot := db.number("SELECT active_pid FROM pg_replication_slots")
	db.insert(rows)
	l.report.count("Follower's process, a million rows in one transaction, peak resident", peak(), "MiB", 64)

	if db.number("SELECT active_pid FROM pg_replication_slots") != slot {
		return errors.New("the follower took a new slot instead of reading the transaction")
	} else if _, err := g.readers[0].Peek(l.ctx, rows-1); !errors.Is(err, knell.ErrMiss) {
		return fmt.Errorf("the last row is still in L1: %w", err)
	}
	return nil
}

// runFollower follows until its input ends.
func runFollower() error {
	ctx, servers := context.Background(), strings.Fields(os.Getenv(followerVariable))
	if len(servers) != 3 {
		return fmt.Errorf("%s is set, and is not the addresses of Redis, NATS and PostgreSQL", followerVariable)
	}
	nc, err := nats.Connect(servers[1])
	if err != nil {
		return err
	}
	client, err := knell.Open(ctx, knell.Config{Namespace: followerNamespace, Redis: redis.NewClient(&redis.Options{Addr: servers[0]}), NATS: nc})
	if err != nil {
		return err
	}
	follower, err := postgres.Follow(ctx, client, following(servers[2], "local"))
	if err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, os.Stdin)
	return errors.Join(err, follower.Close(), client.Close())
}
