// Shop is a product catalogue on SQLite, cached with knell. Run it twice over
// one database, and a write to either process shows in both.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
)

type config struct{ listen, db, redis, nats string }

func main() {
	var cfg config
	flag.StringVar(&cfg.listen, "listen", "127.0.0.1:8081", "address to serve on")
	flag.StringVar(&cfg.db, "db", "shop.db", "SQLite file, made if it is missing")
	flag.StringVar(&cfg.redis, "redis", "redis://127.0.0.1:6379", "Redis URL")
	flag.StringVar(&cfg.nats, "nats", nats.DefaultURL, "NATS URL")
	flag.Parse()
	if err := run(cfg); err != nil {
		log.Fatal(err)
	}
}

func run(cfg config) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	db, err := openStore(ctx, cfg.db)
	if err != nil {
		return fmt.Errorf("open %s: %w", cfg.db, err)
	}
	defer func() { err = errors.Join(err, db.Close()) }()

	redisOptions, err := redis.ParseURL(cfg.redis)
	if err != nil {
		return fmt.Errorf("-redis: %w", err)
	}
	rdb := redis.NewClient(redisOptions)
	defer func() { err = errors.Join(err, rdb.Close()) }()

	nc, err := nats.Connect(cfg.nats, nats.MaxReconnects(-1))
	if err != nil {
		return fmt.Errorf("-nats: %w", err)
	}
	defer nc.Close()

	client, err := knell.Open(ctx, knell.Config{Redis: rdb, NATS: nc, Namespace: "shop", Logger: slog.Default()})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, client.Close()) }()

	c, err := newCatalogue(db, client)
	if err != nil {
		return err
	}
	return serve(ctx, cfg.listen, routes(c))
}

func serve(ctx context.Context, addr string, handler http.Handler) error {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return err
	}
	fmt.Printf("listening on http://%s\n", listener.Addr())
	server := &http.Server{Handler: handler, ReadTimeout: 10 * time.Second}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	// A write that has committed gets to send its invalidation.
	grace, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	return server.Shutdown(grace)
}
