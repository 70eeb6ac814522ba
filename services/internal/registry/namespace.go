package registry

import (
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/presence"
	"github.com/knell/knell/internal/streams"
	"github.com/knell/knell/services/internal/events"
	"github.com/knell/knell/services/internal/fleet"
	"github.com/knell/knell/services/internal/store"
)

// Namespace is this replica's membership of one namespace.
type Namespace struct {
	store.Store
	Roster *fleet.Roster
	Events *events.Hub

	presence *nats.Subscription
}

func (r *Registry) openNamespace(name string, isNew bool) (*Namespace, error) {
	cfg := r.cfg
	stream := streams.Source{JS: r.js, Subject: bus.Subjects(name).Requests(), Timeout: cfg.Timeout}
	ns := &Namespace{
		Store:  store.Store{Name: name, Stream: stream, MaxValueBytes: cfg.MaxValueBytes},
		Roster: fleet.NewRoster(time.Now()), Events: events.NewHub(name, stream, cfg.Backlog, cfg.Logger),
	}
	var err error
	ns.Instance, err = instance.New(r.ctx, instance.Options{
		Redis: cfg.Redis, NATS: cfg.NATS, Namespace: name, Settings: cfg.Settings, AdoptSettings: true,
		// Making a namespace needs both servers. Joining one needs either.
		StartDegraded: !isNew,
		Timeout:       cfg.Timeout, WaitReplicas: cfg.WaitReplicas, StreamReplicas: cfg.StreamReplicas, JetStreamDomain: cfg.JetStreamDomain,
		Name: cfg.Name, Logger: cfg.Logger, Meter: cfg.Meter,
		Sink:     ns.Roster.Applied,
		Describe: func(p *presence.Report) { p.L2Hits, p.Misses = ns.Hits.Load(), ns.Misses.Load() },
	})
	if err != nil {
		return nil, err
	}
	ns.presence, err = cfg.NATS.Subscribe(bus.Subjects(name).Presence(), func(m *nats.Msg) { ns.Roster.Hear(m.Data, time.Now()) })
	if err != nil {
		return nil, errors.Join(fmt.Errorf("listen for instances: %w", err), ns.Instance.Close())
	}
	if err := ns.Instance.Start(r.ctx); err != nil {
		return nil, errors.Join(err, ns.close())
	}
	cfg.Logger.Info("opened namespace", "namespace", name, "settings", ns.Instance.Settings().String(), "created", isNew)
	return ns, nil
}

func (ns *Namespace) close() error {
	_ = ns.presence.Unsubscribe() // It fails only if the connection is closed.
	if err := ns.Instance.Close(); err != nil {
		return fmt.Errorf("namespace %q: %w", ns.Name, err)
	}
	return nil
}

// Status describes the namespace as this replica sees it.
func (ns *Namespace) Status() api.Namespace {
	settings, stats := ns.Instance.Settings(), ns.Instance.Stats()
	out := api.Namespace{
		Name: ns.Name, State: string(stats.State),
		Partitions: settings.Partitions, MaxStalenessMillis: settings.MaxStaleness.Milliseconds(), Strict: settings.Strict,
		Pending: stats.Pending, Invalidations: stats.Invalidations, Events: stats.Events,
		Requests: stats.Requests, Malformed: stats.Malformed,
	}
	if stats.Err != nil {
		out.Error = stats.Err.Error()
	}
	return out
}
