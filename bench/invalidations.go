package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/redis/go-redis/v9"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/metric/noop"

	"github.com/knell/knell"
)

// arrivals tells when an instance has applied an event. Polling its L1 would
// take one of two cores, so this listens to the metric that it records next.
type arrivals struct {
	noop.MeterProvider
	at chan time.Time
}

type arrivalMeter struct {
	noop.Meter
	*arrivals
}

type arrivalHistogram struct {
	noop.Float64Histogram
	*arrivals
}

func newArrivals() *arrivals { return &arrivals{at: make(chan time.Time, 1024)} }

func (a *arrivals) Meter(string, ...metric.MeterOption) metric.Meter {
	return arrivalMeter{arrivals: a}
}

func (m arrivalMeter) Float64Histogram(name string, _ ...metric.Float64HistogramOption) (metric.Float64Histogram, error) {
	if name != "knell.propagation" {
		return noop.Float64Histogram{}, nil
	}
	return arrivalHistogram{arrivals: m.arrivals}, nil
}

func (h arrivalHistogram) Record(context.Context, float64, ...metric.RecordOption) { h.note() }

func (a *arrivals) note() {
	select {
	case a.at <- time.Now():
	default:
	}
}

// time makes a call, and returns how long it took for n instances to apply it.
func (a *arrivals) time(n int, call func() error) time.Duration {
	for len(a.at) > 0 {
		<-a.at
	}
	began := time.Now()
	check(call())
	timeout := time.After(10 * time.Second)
	var last time.Time
	for range n {
		select {
		case last = <-a.at:
		case <-timeout:
			check(errors.New("an invalidation did not arrive"))
		}
	}
	return last.Sub(began)
}

// handWritten is the usual two-tier invalidation: one script, one acknowledged
// publish, and a consumer that deletes from a local cache.
type handWritten struct {
	l       *lab
	rdb     *redis.Client
	js      jetstream.JetStream
	local   *otter.Cache[string, string]
	arrived *arrivals
	applied atomic.Int64
}

var bumpAndDelete = redis.NewScript(`redis.call('DEL', KEYS[1]) return redis.call('INCR', KEYS[2])`)

func newHandWritten(l *lab) *handWritten {
	h := &handWritten{l: l, rdb: l.redisClient(), js: get(jetstream.New(l.natsConn())), arrived: newArrivals()}
	h.local = otter.Must(&otter.Options[string, string]{MaximumSize: keyCount})
	get(h.js.CreateStream(l.ctx, jetstream.StreamConfig{Name: "HAND", Subjects: []string{"hand"}, MaxMsgs: 100_000}))
	consumer := get(get(jetstream.New(l.natsConn())).OrderedConsumer(l.ctx, "HAND", jetstream.OrderedConsumerConfig{}))
	consuming := get(consumer.Consume(func(m jetstream.Msg) {
		h.local.Invalidate(string(m.Data()))
		h.applied.Add(1)
		h.arrived.note()
	}))
	l.later(func() error { consuming.Stop(); return nil })
	return h
}

func (h *handWritten) invalidate(key string) error {
	if err := bumpAndDelete.Run(h.l.ctx, h.rdb, []string{key, "version"}).Err(); err != nil {
		return err
	}
	_, err := h.js.Publish(h.l.ctx, "hand", []byte(key))
	return err
}

// group is a sender and some readers, whose caches load into L1 alone so that
// warming them between samples leaves the servers as quiet as the peer does.
type group struct {
	l       *lab
	sender  *knell.Client
	clients []*knell.Client
	readers []*knell.Cache[int, string]
	arrived *arrivals
}

func newGroup(l *lab, cfg knell.Config, readers int) *group {
	g := &group{l: l, sender: l.open(cfg), arrived: newArrivals()}
	cfg.MeterProvider = g.arrived
	for range readers {
		client := l.open(cfg)
		g.clients = append(g.clients, client)
		g.readers = append(g.readers, get(knell.New(client, "local", knell.Options[int, string]{
			LocalOnly: true, Load: func(context.Context, int) (string, error) { return value, nil },
		})))
	}
	return g
}

// spread returns the time from the call until the last reader has dropped the
// key, and the time that the call took.
func (g *group) spread() (everywhere, call time.Duration) {
	ctx := g.l.ctx
	for _, r := range g.readers {
		get(r.Get(ctx, 1))
	}
	everywhere = g.arrived.time(len(g.readers), func() error {
		began := time.Now()
		err := g.sender.InvalidateKeys(ctx, "local:1")
		call = time.Since(began)
		return err
	})
	for _, r := range g.readers {
		if _, err := r.Peek(ctx, 1); !errors.Is(err, knell.ErrMiss) {
			check(fmt.Errorf("the key is still in L1: %w", err))
		}
	}
	return everywhere, call
}

func (g *group) untilEverywhere() time.Duration { d, _ := g.spread(); return d }
func (g *group) untilReturn() time.Duration     { _, d := g.spread(); return d }

const handWrittenName = "script, publish, consumer"

func propagation(l *lab) error {
	g, h := newGroup(l, knell.Config{Namespace: "propagation"}, 1), newHandWritten(l)
	s := l.compare(l.each(g.untilEverywhere), l.each(func() time.Duration {
		h.local.Set("1", value)
		return h.arrived.time(1, func() error { return h.invalidate("1") })
	}))
	l.report.add(row{"Invalidate until gone elsewhere, p50", handWrittenName, duration, s[0].median(), s[1].median(), 1.15})
	l.report.add(row{"Invalidate until gone elsewhere, p99", handWrittenName, duration, s[0].at(0.99), s[1].at(0.99), 1.5})
	return nil
}

// rateUntil samples the calls a second from 64 goroutines. A turn ends when the subscriber has applied them.
func (l *lab) rateUntil(op func(i int) error, last func() error, caughtUp func(calls int64) bool) []float64 {
	began := time.Now()
	calls, _ := l.drive(64, 1, op)
	check(last())
	for !caughtUp(calls + 1) {
		time.Sleep(100 * time.Microsecond)
		check(l.ctx.Err())
	}
	return []float64{float64(calls) / time.Since(began).Seconds()}
}

// rate is rateUntil for invalidations by the group's sender.
func (g *group) rate(op func(i int) error) contender {
	ctx := g.l.ctx
	return func() []float64 {
		get(g.readers[0].Get(ctx, 1))
		return g.l.rateUntil(op, func() error { return g.sender.InvalidateKeys(ctx, "local:1") }, func(int64) bool {
			_, err := g.readers[0].Peek(ctx, 1)
			return err != nil
		})
	}
}

func (g *group) keptUp() error {
	stats := g.clients[0].Stats()
	if stats.Drops > 0 || g.sender.Stats().Queued > 0 {
		return errors.New("the subscriber or Redis did not keep up")
	}
	return nil
}

func throughput(l *lab) error {
	g, h := newGroup(l, knell.Config{Namespace: "throughput"}, 1), newHandWritten(l)
	key := func(i int) string { return "local:" + strconv.Itoa(i+2) }
	s := l.compare(g.rate(func(i int) error { return g.sender.InvalidateKeys(l.ctx, key(i)) }), func() []float64 {
		return l.rateUntil(func(i int) error { return h.invalidate(key(i)) }, func() error { return h.invalidate("local:1") },
			func(calls int64) bool { return h.applied.CompareAndSwap(calls, 0) })
	})
	l.report.add(row{"Invalidations, 64 goroutines", handWrittenName, perSecond, s[0].median(), s[1].median(), 3})

	check(g.keptUp())
	stats := g.clients[0].Stats()
	return mostly("brought by the bus", stats.Events, stats.Events+stats.Replayed)
}

func strict(l *lab) error {
	waits, bounded := newGroup(l, knell.Config{Namespace: "strict", Strict: true}, 7), newGroup(l, knell.Config{Namespace: "bounded"}, 7)
	waits.spread() // Waits until the registry is a lease old.
	s := l.compare(l.each(waits.untilReturn), l.each(bounded.untilReturn))
	l.report.add(row{"Strict Invalidate, 8 instances, p50", "Bounded", duration, s[0].median(), s[1].median(), 3})
	return nil
}
