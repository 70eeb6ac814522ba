package services

import (
	"context"
	"time"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/batch"
)

const probeInterval = time.Second

// probe runs in the background, so that /readyz answers at once though Redis hangs.
func (s *Server) probe(ctx context.Context) {
	err := batch.Run(ctx, s.cfg.Timeout, func(ctx context.Context) error { return s.cfg.Redis.Ping(ctx).Err() })
	s.redisUp.Store(err == nil)
}

func (s *Server) health() api.Health {
	h := api.Health{Status: "ok", Redis: s.redisUp.Load(), NATS: s.cfg.NATS.IsConnected()}
	if !h.Redis || !h.NATS {
		h.Status = "degraded"
	}
	return h
}
