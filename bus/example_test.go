package bus_test

import (
	"context"
	"fmt"
	"log"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/embedded"
)

func ExamplePublisher() {
	check := func(err error) {
		if err != nil {
			log.Panic(err)
		}
	}
	ctx := context.Background()
	redisServer, err := embedded.StartRedis(ctx, embedded.RedisConfig{})
	check(err)
	defer func() { check(redisServer.Close()) }()
	natsServer, err := embedded.StartNATS(ctx, embedded.NATSConfig{})
	check(err)
	defer func() { check(natsServer.Close()) }()
	rdb := redis.NewClient(&redis.Options{Addr: redisServer.Addr()})
	defer func() { check(rdb.Close()) }()
	nc, err := nats.Connect(natsServer.URL())
	check(err)
	defer nc.Close()

	// One service caches products.
	client, err := knell.Open(ctx, knell.Config{Redis: rdb, NATS: nc, Namespace: "shop"})
	check(err)
	defer func() { check(client.Close()) }()
	products, err := knell.New(client, "product", knell.Options[int, string]{})
	check(err)
	check(products.Set(ctx, 42, "Kettle"))
	fmt.Println(products.Get(ctx, 42))

	// Another has only a NATS connection.
	publisher, err := bus.NewPublisher(nc, "shop")
	check(err)
	err = publisher.Publish(ctx, bus.Request{Keys: []string{"product:42"}, Tags: []string{"brand:acme"}})
	check(err)

	check(client.Sync(ctx))
	_, err = products.Get(ctx, 42)
	fmt.Println(err)
	// Output:
	// Kettle <nil>
	// knell: not cached
}
