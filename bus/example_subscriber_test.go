package bus_test

import (
	"context"
	"fmt"
	"log"
	"sync"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/embedded"
)

// A program keeps thumbnails in a map of its own, and drops those that the fleet invalidates.
func ExampleSubscribe() {
	ctx := context.Background()
	nc, stop := startShop(ctx)
	defer stop()

	var thumbnails sync.Map
	thumbnails.Store("product:41", "toaster.png")
	thumbnails.Store("product:42", "kettle.png")
	purged := make(chan struct{}, 1)

	subscriber, err := bus.Subscribe(ctx, bus.SubscriberConfig{
		NATS: nc, Namespace: "shop",
		Invalidate: func(r bus.Request) {
			for _, key := range r.Keys {
				thumbnails.Delete(key)
			}
			// The map does not know its entries' tags.
			if r.All || len(r.Tags)+len(r.Caches) > 0 {
				thumbnails.Clear()
			}
			purged <- struct{}{}
		},
		Missed: func(cause error) {
			log.Print("dropping every thumbnail: ", cause)
			thumbnails.Clear()
		},
	})
	if err != nil {
		log.Panic(err)
	}
	defer subscriber.Close()

	publisher, err := bus.NewPublisher(nc, "shop")
	if err == nil {
		err = publisher.InvalidateKeys(ctx, "product:42")
	}
	if err != nil {
		log.Panic(err)
	}

	<-purged
	fmt.Println(thumbnails.Load("product:41"))
	fmt.Println(thumbnails.Load("product:42"))
	// Output:
	// toaster.png true
	// <nil> false
}

// startShop starts a NATS server with the stream that a namespace's first instance would make.
func startShop(ctx context.Context) (nc *nats.Conn, stop func()) {
	server, err := embedded.StartNATS(ctx, embedded.NATSConfig{})
	if err == nil {
		nc, err = nats.Connect(server.URL())
	}
	var js jetstream.JetStream
	if err == nil {
		js, err = jetstream.New(nc)
	}
	if err == nil {
		_, err = js.CreateStream(ctx, jetstream.StreamConfig{Name: "KNELL_shop", Subjects: []string{"knell.shop.>"}})
	}
	if err != nil {
		log.Panic(err)
	}
	return nc, func() { nc.Close(); _ = server.Close() }
}
