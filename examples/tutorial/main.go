// The tutorial's shop: one instance of a fleet.
package main

import (
	"cmp"
	"context"
	_ "embed"
	"errors"
	"flag"
	"log"
	"net/http"
	"os"
	"os/signal"
	"syscall"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/postgres"
)

//go:embed rules.yaml
var rules []byte

func main() {
	listen := flag.String("listen", "127.0.0.1:8081", "the address to serve on")
	follow := flag.String("follow", "", "the source in rules.yaml, to follow the database's log")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if err := run(ctx, *listen, *follow); !errors.Is(err, http.ErrServerClosed) {
		log.Fatal(err)
	}
}

func run(ctx context.Context, listen, follow string) error {
	db, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	if err != nil {
		return err
	}
	defer db.Close()
	rdb := redis.NewClient(&redis.Options{Addr: cmp.Or(os.Getenv("REDIS_ADDR"), "127.0.0.1:6379")})
	defer rdb.Close()
	nc, err := nats.Connect(cmp.Or(os.Getenv("NATS_URL"), nats.DefaultURL), nats.MaxReconnects(-1))
	if err != nil {
		return err
	}
	defer nc.Close()

	client, err := knell.Open(ctx, knell.Config{Redis: rdb, NATS: nc, Namespace: "shop"})
	if err != nil {
		return err
	}
	defer client.Close()
	s, err := newShop(db, client, follow)
	if err != nil {
		return err
	}
	if follow != "" {
		follower, err := postgres.Follow(ctx, client, postgres.Config{URL: db.Config().ConnString(), Rules: rules})
		if err != nil {
			return err
		}
		defer follower.Close()
	}

	server := &http.Server{Addr: listen, Handler: s.routes()}
	context.AfterFunc(ctx, func() { server.Close() })
	return server.ListenAndServe()
}
