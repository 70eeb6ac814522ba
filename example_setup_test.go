package knell_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"sync"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/embedded"
)

type Product struct {
	Name, Brand string
	Cents       int
}

// catalogue stands for a database.
type catalogue struct {
	mu      sync.Mutex
	rows    map[int]Product
	queries int
}

func newCatalogue() *catalogue {
	return &catalogue{rows: map[int]Product{
		42: {"Kettle", "acme", 2500},
		43: {"Toaster", "acme", 3900},
		44: {"Teapot", "brio", 1800},
	}}
}

func (c *catalogue) Product(ctx context.Context, id int) (Product, error) {
	rows, err := c.Products(ctx, []int{id})
	if _, ok := rows[id]; !ok && err == nil {
		err = fmt.Errorf("product %d: %w", id, knell.ErrNotFound)
	}
	return rows[id], err
}

func (c *catalogue) Products(ctx context.Context, ids []int) (map[int]Product, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.queries++
	found := make(map[int]Product)
	for _, id := range ids {
		if p, ok := c.rows[id]; ok {
			found[id] = p
		}
	}
	return found, ctx.Err()
}

func (c *catalogue) Save(id int, p Product) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.rows[id] = p
}

func (c *catalogue) Queries() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.queries
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

// openLocal returns a client for one process, which needs no servers.
func openLocal() (client *knell.Client, stop func()) {
	client, err := knell.Open(context.Background(), knell.Config{})
	check(err)
	return client, func() { check(client.Close()) }
}

// startServers runs Redis, or miniredis if none is installed, and NATS.
func startServers() (rdb *redis.Client, nc *nats.Conn, stop func()) {
	redisServer, err := embedded.StartRedis(context.Background(), embedded.RedisConfig{})
	check(err)
	natsServer, err := embedded.StartNATS(context.Background(), embedded.NATSConfig{})
	check(err)
	rdb = redis.NewClient(&redis.Options{Addr: redisServer.Addr()})
	nc, err = nats.Connect(natsServer.URL(), nats.MaxReconnects(-1))
	check(err)
	return rdb, nc, func() {
		nc.Close()
		check(errors.Join(rdb.Close(), natsServer.Close(), redisServer.Close()))
	}
}

// openFleet returns the clients of n instances.
func openFleet(n int) (clients []*knell.Client, stop func()) {
	rdb, nc, stopServers := startServers()
	for range n {
		client, err := knell.Open(context.Background(), knell.Config{Redis: rdb, NATS: nc, Namespace: "shop"})
		check(err)
		clients = append(clients, client)
	}
	return clients, func() {
		for _, client := range clients {
			check(client.Close())
		}
		stopServers()
	}
}

// onEach makes the same cache on each instance.
func onEach[K comparable, V any](clients []*knell.Client, name string, opts knell.Options[K, V]) []*knell.Cache[K, V] {
	caches := make([]*knell.Cache[K, V], len(clients))
	for i, client := range clients {
		var err error
		caches[i], err = knell.New(client, name, opts)
		check(err)
	}
	return caches
}
