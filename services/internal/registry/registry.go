// Package registry finds, opens and closes the namespaces that a replica serves.
package registry

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/redis/go-redis/v9"
	"go.opentelemetry.io/otel/metric"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/streams"
	"github.com/knell/knell/services/internal/problem"
	"github.com/knell/knell/services/internal/store"
)

// Config has the fields of the service's configuration that namespaces need, with their defaults filled in.
type Config struct {
	Redis           redis.UniversalClient
	NATS            *nats.Conn
	JetStreamDomain string

	Namespaces    []string
	MaxNamespaces int
	Settings      coherence.Settings

	Timeout, RequestTimeout      time.Duration
	WaitReplicas, StreamReplicas int
	MaxValueBytes                int
	// Backlog is how many events a reader may fall behind.
	Backlog int

	Name   string
	Logger *slog.Logger
	Meter  metric.Meter
}

// Registry holds the namespaces that this replica has open. Redis and NATS say
// which exist, so replicas need not agree on anything.
type Registry struct {
	cfg *Config
	js  jetstream.JetStream

	// ctx bounds the openings, which outlive the request that began them.
	ctx      context.Context
	cancel   context.CancelFunc
	openings sync.WaitGroup

	mu    sync.Mutex
	slots map[string]*slot

	// complaint is the last failure that a sweep logged.
	complaint string
}

// slot is a namespace that is open or opening. One that fails leaves the registry.
type slot struct {
	ready chan struct{}
	ns    *Namespace
	err   error
}

func (s *slot) wait(ctx context.Context) (*Namespace, error) {
	select {
	case <-s.ready:
		return s.ns, s.err
	case <-ctx.Done():
		return nil, fmt.Errorf("open namespace: %w", ctx.Err())
	}
}

// New returns a registry with no namespace open.
func New(cfg *Config) (*Registry, error) {
	js, err := streams.JetStream(cfg.NATS, cfg.JetStreamDomain)
	if err != nil {
		return nil, err
	}
	r := &Registry{cfg: cfg, js: js, slots: make(map[string]*slot)}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	return r, r.observe()
}

// ForRead returns a namespace that exists.
func (r *Registry) ForRead(ctx context.Context, name string) (*Namespace, error) {
	ns, _, err := r.get(ctx, name, false)
	return ns, err
}

// ForWrite returns a namespace, and reports whether it had to be made.
func (r *Registry) ForWrite(ctx context.Context, name string) (ns *Namespace, created bool, err error) {
	return r.get(ctx, name, true)
}

// Invalidate commits a request, in a namespace that it makes if need be.
func (r *Registry) Invalidate(ctx context.Context, name string, c coherence.Change) (api.Invalidated, error) {
	ns, created, err := r.ForWrite(ctx, name)
	if err != nil {
		return api.Invalidated{}, err
	}
	if store.Clears(c) {
		r.cfg.Logger.Info("clearing", "namespace", name, "all", c.All, "caches", len(c.Caches), "soft", c.Soft)
	}
	out, err := ns.Invalidate(ctx, c)
	out.NamespaceCreated = created
	return out, err
}

// BeginWrites marks the moment before a body is read, which may take long. It
// returns nil for a namespace that is not open yet.
func (r *Registry) BeginWrites(ctx context.Context, name string) []instance.Start {
	r.mu.Lock()
	defer r.mu.Unlock()
	if s := r.slots[name]; s != nil {
		select {
		case <-s.ready: // One that failed has left by now.
			return s.ns.Instance.BeginWrites(ctx, r.cfg.RequestTimeout)
		default:
		}
	}
	return nil
}

func (r *Registry) get(ctx context.Context, name string, create bool) (ns *Namespace, created bool, err error) {
	r.mu.Lock()
	s := r.slots[name]
	r.mu.Unlock()
	if s == nil {
		if created, err = r.admit(ctx, name, create); err != nil {
			return nil, false, err
		}
		if s, err = r.open(name, created); err != nil {
			return nil, false, err
		}
	}
	ns, err = s.wait(ctx)
	return ns, created, err
}

// admit decides whether to open a namespace, and reports whether it is new.
func (r *Registry) admit(ctx context.Context, name string, create bool) (isNew bool, err error) {
	if len(r.cfg.Namespaces) > 0 {
		if !slices.Contains(r.cfg.Namespaces, name) {
			return false, problem.New(api.CodeNamespaceRefused, "namespace %q is not on this server's list", name)
		}
		return false, nil
	}
	exists, err := r.exists(ctx, name)
	if err == nil && !exists && !create {
		err = problem.New(api.CodeNoNamespace, "there is no namespace %q; the first write to it makes it", name)
	}
	return !exists, err
}

// open returns a namespace's slot, and starts to fill it if it is the first to ask.
func (r *Registry) open(name string, isNew bool) (*slot, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.ctx.Err() != nil:
		return nil, problem.ErrDraining
	case r.slots[name] != nil:
		return r.slots[name], nil
	case len(r.cfg.Namespaces) == 0 && len(r.slots) >= r.cfg.MaxNamespaces:
		return nil, problem.New(api.CodeNamespaceRefused, "namespace %q is over this server's limit of %d namespaces", name, r.cfg.MaxNamespaces)
	}
	s := &slot{ready: make(chan struct{})}
	r.slots[name] = s
	r.openings.Go(func() {
		defer close(s.ready)
		if s.ns, s.err = r.openNamespace(name, isNew); s.err != nil {
			r.forget(name)
			// A fault in the server's settings is not the client's, whatever it wraps.
			s.err = problem.New(api.CodeUnavailable, "open namespace %q: %v", name, s.err)
		}
	})
	return s, nil
}

func (r *Registry) forget(name string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.slots, name)
}

// All returns the open namespaces, by name.
func (r *Registry) All() (open []*Namespace) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for s := range maps.Values(r.slots) {
		select {
		case <-s.ready:
			open = append(open, s.ns)
		default:
		}
	}
	slices.SortFunc(open, func(a, b *Namespace) int { return strings.Compare(a.Name, b.Name) })
	return open
}

// Close leaves every namespace. No sweep may be running.
func (r *Registry) Close() error {
	r.mu.Lock()
	r.cancel()
	r.mu.Unlock()
	r.openings.Wait()
	open := r.All()
	errs := make([]error, len(open))
	var closing sync.WaitGroup
	for i, ns := range open {
		closing.Go(func() { errs[i] = ns.close() })
	}
	closing.Wait()
	return errors.Join(errs...)
}

func validNamespace(name string) bool { return limits.CheckNamespace(name) == nil }
