// Package demo shows knell's promises on three real instances and embedded
// servers. All that it prints was observed, and every read is held against the
// source.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/internal/link"
)

const (
	namespace    = "shop"
	maxStaleness = time.Second
	// runTimeout ends a run that is stuck.
	runTimeout = time.Minute
)

var errStale = errors.New("stale read")

// Run starts the servers, plays the demo on out and stops them again. It fails
// if any instance returns a value that it should no longer have.
func Run(ctx context.Context, out io.Writer) error {
	return (&stage{out: out}).run(ctx)
}

// stage is the servers, the source and the fleet.
type stage struct {
	out   io.Writer
	table *table
	fleet []*instance
	// publisher belongs to no instance.
	publisher *nats.Conn
	closers   []func() error
	// wrap, if set, stands between the demo and each cache, so that a test can break one.
	wrap func(name string, c cache) cache
}

type cache interface {
	GetItem(ctx context.Context, id int) (knell.Item[product], error)
	Invalidate(ctx context.Context, ids ...int) error
	Stats() knell.CacheStats
}

// instance has connections of its own, as it would in a process of its own.
type instance struct {
	name     string
	client   *knell.Client
	products cache
	pages    *knell.Cache[int, string]
	bus      *link.Link
	reads    int
}

func (s *stage) run(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, runTimeout)
	defer cancel()
	defer func() {
		for _, closer := range slices.Backward(s.closers) {
			err = errors.Join(err, closer())
		}
	}()
	if err := s.start(ctx); err != nil {
		return err
	}
	for i, scene := range scenes {
		fmt.Fprintf(s.out, "\n%d. %s\n", i+1, scene.title)
		if err := scene.play(s, ctx); err != nil {
			return err
		}
	}
	reads := 0
	for _, in := range s.fleet {
		reads += in.reads
	}
	fmt.Fprintf(s.out, "\n%d reads checked against the table, %d loads, no stale read.\n", reads, s.table.loadCount())
	return nil
}

func (s *stage) start(ctx context.Context) error {
	r, err := embedded.StartRedis(ctx, embedded.RedisConfig{})
	if err != nil {
		return err
	}
	s.closers = append(s.closers, r.Close)
	n, err := embedded.StartNATS(ctx, embedded.NATSConfig{})
	if err != nil {
		return err
	}
	s.closers = append(s.closers, n.Close)
	kind := string(r.Kind())
	if r.Kind() == embedded.Miniredis {
		kind += " (redis-server is not on PATH)"
	}
	fmt.Fprintf(s.out, "Redis  %s  %s\nNATS   %s  embedded, with JetStream\n", r.Addr(), kind, n.Addr())

	if s.publisher, err = s.connect(n.Addr()); err != nil {
		return err
	}
	s.table = newTable()
	for _, name := range []string{"A", "B", "C"} {
		if err := s.join(ctx, name, r.Addr(), n.Addr()); err != nil {
			return fmt.Errorf("start instance %s: %w", name, err)
		}
	}
	fmt.Fprintf(s.out, "Instances A, B and C cache one product table. MaxStaleness is %v.\n", maxStaleness)
	return nil
}

func (s *stage) connect(addr string) (*nats.Conn, error) {
	// A cut link makes writes fail, which the default handler would print.
	quiet := nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {})
	nc, err := nats.Connect(addr, nats.MaxReconnects(-1), quiet)
	if err != nil {
		return nil, fmt.Errorf("connect to NATS: %w", err)
	}
	s.closers = append(s.closers, func() error { nc.Close(); return nil })
	return nc, nil
}

func (s *stage) join(ctx context.Context, name, redisAddr, natsAddr string) error {
	bus, err := link.New(natsAddr)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, func() error { bus.Close(); return nil })
	nc, err := s.connect(bus.Addr())
	if err != nil {
		return err
	}
	rdb := redis.NewClient(&redis.Options{Addr: redisAddr})
	s.closers = append(s.closers, rdb.Close)

	client, err := knell.Open(ctx, knell.Config{Redis: rdb, NATS: nc, Namespace: namespace, MaxStaleness: maxStaleness, Name: name})
	if err != nil {
		return err
	}
	s.closers = append(s.closers, client.Close)
	products, err := knell.New(client, "product", knell.Options[int, product]{TTL: time.Hour, Load: s.table.load})
	if err != nil {
		return err
	}
	in := &instance{name: name, client: client, products: products, bus: bus}
	if s.wrap != nil {
		in.products = s.wrap(name, products)
	}
	if in.pages, err = knell.New(client, "page", knell.Options[int, string]{TTL: time.Hour, Load: in.render}); err != nil {
		return err
	}
	s.fleet = append(s.fleet, in)
	return nil
}

// say prints one observation.
func (s *stage) say(who, format string, args ...any) {
	fmt.Fprintf(s.out, "   %-9s  %s\n", who, fmt.Sprintf(format, args...))
}
