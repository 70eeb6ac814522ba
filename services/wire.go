package services

import (
	"context"
	_ "embed" // For openapi.json.

	"github.com/knell/knell/services/internal/access"
	"github.com/knell/knell/services/internal/gate"
	"github.com/knell/knell/services/internal/httpapi"
	"github.com/knell/knell/services/internal/metrics"
	"github.com/knell/knell/services/internal/natsapi"
	"github.com/knell/knell/services/internal/registry"
)

//go:embed openapi.json
var openAPI []byte

// wire makes the server's parts, and starts none.
func (s *Server) wire() (err error) {
	cfg, limits := &s.cfg, &s.cfg.Limits
	s.requests, s.streams = gate.New("requests", limits.MaxConcurrent), gate.New("event streams", limits.MaxStreams)
	if s.metrics, err = metrics.New(s.requests, s.streams, cfg.Logger); err != nil {
		return err
	}
	s.namespaces, err = registry.New(&registry.Config{
		Redis: cfg.Redis, NATS: cfg.NATS, JetStreamDomain: cfg.JetStreamDomain,
		Namespaces: cfg.Namespaces, MaxNamespaces: cfg.MaxNamespaces, Settings: cfg.settings(),
		Timeout: cfg.Timeout, RequestTimeout: limits.RequestTimeout, WaitReplicas: cfg.WaitReplicas, StreamReplicas: cfg.StreamReplicas,
		MaxValueBytes: limits.MaxValueBytes, Backlog: cfg.tuning.backlog,
		Name: cfg.Name, Logger: cfg.Logger, Meter: s.metrics.Meter,
	})
	if err != nil {
		return err
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.web = &httpapi.Server{
		Namespaces: s.namespaces, Metrics: s.metrics, Requests: s.requests, Streams: s.streams,
		Hosts: access.Hosts{Allowed: cfg.AllowedHosts, Authenticated: cfg.authenticates()}, Authenticate: s.authenticate,
		Health: s.health, Draining: s.draining.Load, Closing: s.ctx, Version: cfg.Version, OpenAPI: openAPI,
		DefaultTTL: cfg.DefaultTTL, RequestTimeout: limits.RequestTimeout, MaxValueBytes: limits.MaxValueBytes, ScanSteps: cfg.tuning.scanSteps,
	}
	s.endpoint = &natsapi.Endpoint{
		NATS: cfg.NATS, Served: cfg.Namespaces, Namespaces: s.namespaces, Requests: s.requests, Metrics: s.metrics,
		Timeout: cfg.Timeout, RequestTimeout: limits.RequestTimeout, Version: cfg.Version, Logger: cfg.Logger,
	}
	return nil
}
