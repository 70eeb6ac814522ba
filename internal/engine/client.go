package engine

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/loads"
	"github.com/knell/knell/tagindex"
)

// sweepInterval is how often dead L1 entries are freed.
const sweepInterval = 30 * time.Second

// Config is complete and valid.
type Config struct {
	instance.Options
	MaxValueBytes int
	// Panicked makes the error for a panic in a user's function.
	Panicked func(value any, stack []byte) error
}

// Client is an instance with its caches.
type Client struct {
	in        *instance.Instance
	log       *slog.Logger
	maxValue  int
	panicked  func(value any, stack []byte) error
	telemetry telemetry
	reporter  reporter
	scheduler *loads.Scheduler
	// Cells holds each partition's tag cells, which all caches share.
	Cells []tagindex.Cells
	// caches is replaced, never changed, since every event reads it.
	caches atomic.Pointer[map[string]anyCache]

	mu      sync.Mutex
	closed  bool
	workers sync.WaitGroup
}

// anyCache is a cache as its client sees it, whatever its types.
type anyCache interface {
	invalidateKey(id string, order coherence.Order, soft bool, now coherence.Instant)
	invalidateAll(partition int, order coherence.Order, soft bool, now coherence.Instant)
	drop(partition int, order coherence.Order, now coherence.Instant)
	tagged(tag string) []string
	Sweep()
	Totals() Totals
}

// Open starts a client.
func Open(ctx context.Context, cfg Config) (*Client, error) {
	c := &Client{log: cfg.Logger, maxValue: cfg.MaxValueBytes, panicked: cfg.Panicked, telemetry: telemetry{tracer: cfg.Tracer, meter: cfg.Meter}}
	if c.log == nil {
		c.log = slog.New(slog.DiscardHandler)
	}
	c.caches.Store(&map[string]anyCache{})
	c.scheduler = loads.NewScheduler(loads.Goroutines(c.spawn))

	cfg.Sink, cfg.Describe = c.evict, c.Describe
	var err error
	if c.in, err = instance.New(ctx, cfg.Options); err != nil {
		return nil, err
	}
	c.Cells = make([]tagindex.Cells, c.in.Settings().Partitions)
	if err := c.in.Start(ctx); err != nil {
		return nil, err
	}
	if err := c.telemetry.start(c); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	c.spawn(c.sweep)
	return c, nil
}

// Instance returns the client's member of the namespace.
func (c *Client) Instance() *instance.Instance { return c.in }

// Close ends the instance, and waits for the client's goroutines.
func (c *Client) Close() error {
	c.mu.Lock()
	again := c.closed
	c.closed = true
	c.mu.Unlock()
	if again {
		return nil
	}
	err := errors.Join(c.in.Close(), c.telemetry.registrations.Stop())
	// A loader that ignores its context is not waited for beyond this.
	_ = batch.Run(context.Background(), c.in.Timeout(), func(context.Context) error {
		c.workers.Wait()
		return nil
	})
	return Wrap("close", err)
}

// spawn runs work on a goroutine that Close waits for, and reports false if
// the client has closed.
func (c *Client) spawn(work func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.closed {
		c.workers.Go(work)
	}
	return !c.closed
}

func (c *Client) register(name string, m anyCache) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	caches := maps.Clone(*c.caches.Load())
	switch {
	case c.closed:
		return instance.ErrClosed
	case caches[name] != nil:
		return limits.Invalidf("cache name %q: this client has a cache of that name already", name)
	}
	caches[name] = m
	c.caches.Store(&caches)
	return nil
}

func (c *Client) sweep() {
	ticker := time.NewTicker(sweepInterval)
	defer ticker.Stop()
	for {
		select {
		case <-c.in.Context().Done():
			return
		case <-ticker.C:
			for _, m := range *c.caches.Load() {
				m.Sweep()
			}
			c.in.Inputs.Sweep()
		}
	}
}
