package main

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/embedded"
)

// lab gives a suite servers of its own, and closes what the suite opens.
type lab struct {
	rounds   int
	turn     time.Duration
	members  int
	headline headlineFlags
	report   report

	ctx      context.Context
	redis    *embedded.RedisProcess
	nats     *embedded.NATS
	cleanups []func() error
}

// failure carries an error out of a suite, which has no use for going on.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func get[T any](v T, err error) T {
	check(err)
	return v
}

func (l *lab) with(ctx context.Context, suite func(*lab) error) (err error) {
	defer func() {
		for _, cleanup := range slices.Backward(l.cleanups) {
			_ = cleanup() // The suite's result is in.
		}
		l.cleanups = nil
		switch r := recover().(type) {
		case nil:
		case failure:
			err = r.error
		default:
			panic(r)
		}
	}()
	l.ctx = ctx
	l.redis = get(embedded.StartRedisProcess(ctx, embedded.RedisConfig{}))
	l.later(l.redis.Close)
	l.nats = get(embedded.StartNATS(ctx, embedded.NATSConfig{}))
	l.later(l.nats.Close)
	return suite(l)
}

func (l *lab) later(cleanup func() error) { l.cleanups = append(l.cleanups, cleanup) }

// redisClient has a connection for each of the 64 goroutines that use one.
func (l *lab) redisClient() *redis.Client {
	rdb := redis.NewClient(&redis.Options{Addr: l.redis.Addr(), PoolSize: 64})
	l.later(rdb.Close)
	return rdb
}

func (l *lab) natsConn() *nats.Conn {
	nc := get(nats.Connect(l.nats.URL()))
	l.later(func() error { nc.Close(); return nil })
	return nc
}

// open returns an instance with connections of its own.
func (l *lab) open(cfg knell.Config) *knell.Client {
	if cfg.NATS = l.natsConn(); cfg.Redis == nil {
		cfg.Redis = l.redisClient()
	}
	client := get(knell.Open(l.ctx, cfg))
	l.later(client.Close)
	return client
}

// contender takes one turn, and returns its samples.
type contender func() []float64

// compare gives the contenders turns in rotation, so that noise falls on all
// alike, and returns each one's samples, sorted.
func (l *lab) compare(contenders ...contender) []samples {
	all := make([]samples, len(contenders))
	for round := -1; round < l.rounds; round++ {
		for n := range contenders {
			i := (n + max(round, 0)) % len(contenders)
			runtime.GC()
			// The first round only warms up.
			if got := contenders[i](); round >= 0 {
				all[i] = append(all[i], got...)
			}
			check(l.ctx.Err())
		}
	}
	for _, s := range all {
		slices.Sort(s)
	}
	return all
}

type samples []float64

func (s samples) at(quantile float64) float64 { return s[int(quantile*float64(len(s)-1)+0.5)] }
func (s samples) median() float64             { return s.at(0.5) }

// drive calls op from several goroutines for a turn, and returns the calls made
// and the time taken. Each call gets a number of its own.
func (l *lab) drive(goroutines, stride int, op func(i int) error) (calls int64, took time.Duration) {
	var next atomic.Int64
	var workers errgroup.Group
	began := time.Now()
	for range goroutines {
		workers.Go(func() error {
			for time.Since(began) < l.turn {
				end := int(next.Add(int64(stride)))
				for i := end - stride; i < end; i++ {
					if err := op(i); err != nil {
						return err
					}
				}
			}
			return nil
		})
	}
	check(workers.Wait())
	return next.Load(), time.Since(began)
}

// timed samples the nanoseconds that one goroutine spends on a call.
func (l *lab) timed(goroutines, stride int, op func(i int) error) contender {
	return func() []float64 {
		calls, took := l.drive(goroutines, stride, op)
		return []float64{float64(took) * float64(goroutines) / float64(calls)}
	}
}

// rated samples the calls made in a second.
func (l *lab) rated(goroutines int, op func(i int) error) contender {
	return func() []float64 {
		calls, took := l.drive(goroutines, 1, op)
		return []float64{float64(calls) / took.Seconds()}
	}
}

// each samples the nanoseconds that each call reports.
func (l *lab) each(op func() time.Duration) contender {
	return func() (got []float64) {
		for began := time.Now(); time.Since(began) < l.turn; {
			got = append(got, float64(op()))
		}
		return got
	}
}

// mostly fails unless a tier answered as a suite meant it to.
func mostly(what string, part, whole int64) error {
	if part < whole*99/100 || whole == 0 {
		return fmt.Errorf("only %d of %d reads were %s", part, whole, what)
	}
	return nil
}
