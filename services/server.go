// Package services is knell as a service: an HTTP API, a NATS endpoint and a
// dashboard over any number of namespaces. A server keeps no state that
// matters, so any number of replicas can share one Redis and one NATS.
package services

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/knell/knell/internal/poll"
	"github.com/knell/knell/services/internal/gate"
	"github.com/knell/knell/services/internal/httpapi"
	"github.com/knell/knell/services/internal/metrics"
	"github.com/knell/knell/services/internal/natsapi"
	"github.com/knell/knell/services/internal/registry"
)

// Server is one replica of the service.
type Server struct {
	cfg        Config
	keyring    keyring
	metrics    *metrics.Metrics
	namespaces *registry.Registry
	web        *httpapi.Server
	endpoint   *natsapi.Endpoint

	requests, streams *gate.Gate
	// draining fails /readyz. redisUp is the result of the last probe.
	draining, redisUp atomic.Bool

	// ctx ends the loops and the event streams, which would never finish.
	ctx    context.Context
	cancel context.CancelFunc
	loops  sync.WaitGroup

	closing  sync.Once
	closeErr error
}

// New opens the namespaces that are listed or already exist, and starts to
// commit their requests and to answer on NATS. ctx bounds only the start. A
// server that is out of reach is no error: /readyz reports it.
func New(ctx context.Context, cfg Config) (*Server, error) {
	cfg, err := cfg.completed()
	if err != nil {
		return nil, err
	}
	s := &Server{cfg: cfg, keyring: newKeyring(cfg.Tokens)}
	if err := s.wire(); err != nil {
		return nil, err
	}
	if err := s.start(ctx); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Server) start(ctx context.Context) error {
	s.probe(ctx)
	// A listed namespace that cannot be opened is the operator's mistake. One
	// that was merely found must not keep the others from being served.
	if err := s.namespaces.Sweep(ctx); ctx.Err() != nil || (err != nil && len(s.cfg.Namespaces) > 0) {
		return errors.Join(err, ctx.Err())
	}
	if err := s.endpoint.Start(); err != nil {
		return fmt.Errorf("start the NATS endpoint: %w", err)
	}
	s.every(probeInterval, s.probe)
	s.every(s.cfg.tuning.sweep, func(ctx context.Context) { _ = s.namespaces.Sweep(ctx) }) // It logs its failures.
	return nil
}

func (s *Server) every(interval time.Duration, step func(context.Context)) {
	s.loops.Go(func() {
		for poll.Sleep(s.ctx, interval) {
			step(s.ctx)
		}
	})
}

// Handler returns the HTTP API and the dashboard, for a server of the caller's
// own, who then decides where it listens and calls [Server.Close]. Do not put it
// behind an [http.ServeMux], which redirects keys that hold "//" or "/../".
func (s *Server) Handler() http.Handler { return s.web }

// Serve answers HTTP on ln, or HTTPS if TLS is configured, until ctx ends. Then
// it drains, and returns nil if nothing was cut short. It returns [ErrExposed]
// for a listener that [Config.CheckAddress] refuses. It always closes the
// listener and the server.
func (s *Server) Serve(ctx context.Context, ln net.Listener) error {
	defer func() { _ = ln.Close() }() // Shutdown has usually closed it.
	if addr := ln.Addr(); addr.Network() != "unix" {
		if err := s.cfg.CheckAddress(addr.String()); err != nil {
			return errors.Join(err, s.Close())
		}
	}
	web := &http.Server{
		Handler:           s.Handler(),
		TLSConfig:         s.cfg.TLS.Clone(),
		ReadHeaderTimeout: min(s.cfg.Limits.RequestTimeout, 10*time.Second),
		IdleTimeout:       2 * time.Minute,
		ErrorLog:          slog.NewLogLogger(s.cfg.Logger.Handler(), slog.LevelWarn),
	}
	stopped := make(chan error, 1)
	go func() {
		if s.cfg.TLS != nil {
			stopped <- web.ServeTLS(ln, "", "")
		} else {
			stopped <- web.Serve(ln)
		}
	}()
	select {
	case err := <-stopped:
		return errors.Join(fmt.Errorf("serve HTTP: %w", err), web.Close(), s.Close())
	case <-ctx.Done():
	case <-s.ctx.Done():
	}

	s.draining.Store(true)
	s.cfg.Logger.Info("draining")
	web.SetKeepAlivesEnabled(false)
	poll.Sleep(s.ctx, s.cfg.Limits.DrainDelay)
	err := s.shutdown(web)
	if ended := <-stopped; !errors.Is(ended, http.ErrServerClosed) {
		err = errors.Join(err, fmt.Errorf("serve HTTP: %w", ended))
	}
	return err
}

// Close stops taking requests, waits up to DrainTimeout for those in flight, and
// leaves the namespaces. It fails if it cut a request short, or an invalidation
// has reached neither Redis nor NATS. Later calls return the same result.
func (s *Server) Close() error { return s.shutdown(nil) }

func (s *Server) shutdown(web *http.Server) error {
	s.draining.Store(true)
	s.cancel()
	ctx, cancel := context.WithTimeout(context.Background(), s.cfg.Limits.DrainTimeout)
	defer cancel()
	s.endpoint.Stop()
	var cut error
	if web != nil && web.Shutdown(ctx) != nil {
		cut = s.requests.Close(ctx)
		_ = web.Close() // Its listener is closed already.
	}
	s.closing.Do(func() {
		if cut == nil {
			cut = s.requests.Close(ctx)
		}
		_ = s.streams.Close(ctx) // Their readers resume elsewhere.
		s.loops.Wait()
		s.closeErr = errors.Join(cut, s.namespaces.Close(), s.metrics.Close())
		// Replies and the instances' farewells may still be in the connection's buffer.
		s.endpoint.Flush()
	})
	return s.closeErr
}
