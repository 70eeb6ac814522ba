package knelltest

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/knell/knell/internal/embedded"
)

func startProcesses(ctx context.Context, t testing.TB, opts Options) (*Env, error) {
	redis, err := embedded.StartRedisProcess(ctx, embedded.RedisConfig{Args: opts.RedisArgs})
	if errors.Is(err, embedded.ErrNoRedis) {
		return nil, fmt.Errorf("%w: install Redis 7.0 or later, or use Docker", err)
	}
	if err != nil {
		return nil, err
	}
	stopAtEnd(t, redis.Close)
	nats, err := embedded.StartNATS(ctx, embedded.NATSConfig{})
	if err != nil {
		return nil, err
	}
	stopAtEnd(t, nats.Close)
	return &Env{Backend: Processes, RedisAddr: redis.Addr(), natsAddr: nats.Addr()}, nil
}
