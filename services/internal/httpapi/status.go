package httpapi

import (
	"net/http"
	"time"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/services/internal/access"
	"github.com/knell/knell/services/internal/fleet"
	"github.com/knell/knell/services/internal/problem"
)

func (s *Server) getService(c *call) error {
	out := api.Service{Version: s.Version, Namespaces: []api.Namespace{}}
	for _, ns := range s.Namespaces.All() {
		if c.grants.Allow(ns.Name, access.Read) {
			out.Namespaces = append(out.Namespaces, ns.Status())
		}
	}
	return writeJSON(c, http.StatusOK, out)
}

func (s *Server) getNamespace(c *call) error {
	ns, err := s.Namespaces.ForRead(c.ctx, c.namespace)
	if err != nil {
		return err
	}
	return writeJSON(c, http.StatusOK, ns.Status())
}

func (s *Server) listInstances(c *call) error {
	ns, err := s.Namespaces.ForRead(c.ctx, c.namespace)
	if err != nil {
		return err
	}
	out := ns.Roster.List(time.Now())
	out.Partial = out.Partial || !s.Health().NATS
	return writeJSON(c, http.StatusOK, out)
}

func (s *Server) listCaches(c *call) error {
	minutes, err := c.number("minutes", 1, 1, int(fleet.Memory/time.Minute))
	if err != nil {
		return err
	}
	ns, err := s.Namespaces.ForRead(c.ctx, c.namespace)
	if err != nil {
		return err
	}
	out := ns.Roster.Caches(time.Now(), time.Duration(minutes)*time.Minute)
	out.Partial = out.Partial || !s.Health().NATS
	return writeJSON(c, http.StatusOK, out)
}

func (s *Server) getHealth(c *call) error { return writeJSON(c, http.StatusOK, s.Health()) }

// getReadiness is content with one server. An invalidation needs no more, and an
// outage would otherwise take every replica out of service together.
func (s *Server) getReadiness(c *call) error {
	switch h := s.Health(); {
	case s.Draining():
		return problem.ErrDraining
	case !h.Redis && !h.NATS:
		return problem.New(api.CodeUnavailable, "neither Redis nor NATS is within reach")
	default:
		return writeJSON(c, http.StatusOK, h)
	}
}

func (s *Server) getMetrics(c *call) error {
	c.status = http.StatusOK // The handler names only other statuses.
	s.Metrics.Handler.ServeHTTP(c, c.r)
	return nil
}
