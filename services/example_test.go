package services_test

import (
	"context"
	"log"
	"net"
	"net/http"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/services"
)

func ExampleNew() {
	var (
		rdb      redis.UniversalClient
		nc       *nats.Conn
		listener net.Listener
	)
	serve := func(ctx context.Context) error {
		server, err := services.New(ctx, services.Config{Redis: rdb, NATS: nc})
		if err != nil {
			return err
		}
		return server.Serve(ctx, listener) // drains when ctx ends
	}
	log.Print(serve(context.Background()))
}

func ExampleConfig_verify() {
	var (
		cfg services.Config
		sso struct {
			Team func(ctx context.Context, bearer string) (string, error)
		}
	)
	cfg.Verify = func(r *http.Request, bearer string) (services.Grants, error) {
		team, err := sso.Team(r.Context(), bearer)
		if err != nil {
			return nil, err
		}
		return services.Grants{team: services.Read | services.Write}, nil
	}
	log.Print(services.New(context.Background(), cfg))
}
