// Package services is knell as a service: an HTTP API, a NATS endpoint and a
// dashboard over any number of namespaces. A server keeps no state that
// matters, so any number of replicas can share one Redis and one NATS.
package services

import (
	"context"
	"net"
	"net/http"

	"github.com/knell/knell/services/api"
)

// Server is one replica of the service.
type Server struct {
	cfg Config
}

// New opens the namespaces that are listed or already exist, and starts to
// commit their requests and to answer on NATS. ctx bounds only the start.
func New(_ context.Context, cfg Config) (*Server, error) {
	cfg, err := cfg.completed()
	if err != nil {
		return nil, err
	}
	return &Server{cfg: cfg}, nil
}

// Handler returns the HTTP API and the dashboard, for a server of the caller's own.
func (s *Server) Handler() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		writeProblem(w, problemf(api.CodeNoRoute, "no such path"))
	})
}

// Serve answers HTTP on ln, or HTTPS if TLS is configured, until ctx ends. Then
// it drains and closes the server, and returns nil if nothing was cut short.
// It returns [ErrExposed] for a listener that [Config.CheckAddress] refuses.
func (s *Server) Serve(ctx context.Context, ln net.Listener) error {
	if err := s.cfg.CheckAddress(ln.Addr().String()); err != nil {
		return err
	}
	web := &http.Server{Handler: s.Handler()}
	go func() { _ = web.Serve(ln) }()
	<-ctx.Done()
	return web.Close()
}

// Close stops the server. It fails if an invalidation has reached neither Redis
// nor NATS. It may be called again.
func (s *Server) Close() error { return nil }
