package embedded

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"github.com/alicebob/miniredis/v2"

	"github.com/knell/knell/internal/freeport"
)

// RedisKind names the program behind a [Redis].
type RedisKind string

const (
	// RedisServer is the real server, as a child process.
	RedisServer RedisKind = "redis-server"
	// Miniredis is an imitation inside this process. It has no eviction, no
	// replication and a smaller Lua library, and TTLs that move in 50 ms steps.
	Miniredis RedisKind = "miniredis"
)

// miniredisTick is how often miniredis's TTLs advance. Each step visits every key.
const miniredisTick = 50 * time.Millisecond

// Redis is the best Redis that this machine can run.
type Redis struct {
	addr  string
	kind  RedisKind
	close func() error
}

// StartRedis starts redis-server if it is on PATH, and miniredis otherwise;
// [Redis.Kind] says which. Miniredis takes no cfg.Args, so with any the result
// is [ErrNoRedis] instead. It returns [ErrPortInUse] if cfg.Port is taken.
func StartRedis(ctx context.Context, cfg RedisConfig) (*Redis, error) {
	process, err := StartRedisProcess(ctx, cfg)
	switch {
	case err == nil:
		return &Redis{addr: process.Addr(), kind: RedisServer, close: process.Close}, nil
	case !errors.Is(err, ErrNoRedis):
		return nil, err
	case len(cfg.Args) > 0:
		return nil, fmt.Errorf("%w, and miniredis cannot honour the arguments %q", err, cfg.Args)
	}
	return startMiniredis(cfg.Port)
}

func startMiniredis(port int) (*Redis, error) {
	server := miniredis.NewMiniRedis()
	err := onPort(port, func(port int) error {
		err := server.StartAddr(freeport.Addr(port))
		if errors.Is(err, syscall.EADDRINUSE) {
			return fmt.Errorf("%w: %w", ErrPortInUse, err)
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("start miniredis: %w", err)
	}
	stop := make(chan struct{})
	var clock sync.WaitGroup
	clock.Go(func() { advanceTTLs(server, stop) })
	return &Redis{addr: server.Addr(), kind: Miniredis, close: sync.OnceValue(func() error {
		close(stop)
		clock.Wait()
		server.Close()
		return nil
	})}, nil
}

// advanceTTLs lets time pass in miniredis, whose keys never expire otherwise.
func advanceTTLs(server *miniredis.Miniredis, stop <-chan struct{}) {
	ticker := time.NewTicker(miniredisTick)
	defer ticker.Stop()
	for last := time.Now(); ; {
		select {
		case <-stop:
			return
		case <-ticker.C:
			now := time.Now() // ticks are dropped under load, so measure
			server.FastForward(now.Sub(last))
			last = now
		}
	}
}

// Addr returns the server's host:port.
func (r *Redis) Addr() string { return r.addr }

// Kind says which server runs.
func (r *Redis) Kind() RedisKind { return r.kind }

// Close stops the server and removes its data. It may be called again.
func (r *Redis) Close() error { return r.close() }
