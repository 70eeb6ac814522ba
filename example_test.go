package knell_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/knell/knell"
)

func Example() {
	ctx, db := context.Background(), newCatalogue()
	rdb, nc, stop := startServers()
	defer stop()

	client, err := knell.Open(ctx, knell.Config{Redis: rdb, NATS: nc, Namespace: "shop"})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close() //nolint:errcheck // The program is ending.

	products, err := knell.New(client, "product", knell.Options[int, Product]{
		TTL:  10 * time.Minute,
		Load: db.Product, // returns knell.ErrNotFound for a missing row
	})
	if err != nil {
		log.Fatal(err)
	}

	p, err := products.Get(ctx, 42)
	fmt.Println(p, err)

	db.Save(42, Product{"Kettle", "acme", 1900})
	if err := products.Invalidate(ctx, 42); err != nil {
		log.Print(err)
	}

	p, err = products.Get(ctx, 42)
	fmt.Println(p, err)
	// Output:
	// {Kettle acme 2500} <nil>
	// {Kettle acme 1900} <nil>
}

func ExampleTag() {
	ctx, db := context.Background(), newCatalogue()
	client, stop := openLocal()
	defer stop()

	products, err := knell.New(client, "product", knell.Options[int, Product]{
		Load: func(ctx context.Context, id int) (Product, error) {
			p, err := db.Product(ctx, id)
			if err == nil {
				knell.Tag(ctx, "brand:"+p.Brand)
			}
			return p, err
		},
	})
	check(err)
	_, err = products.GetMany(ctx, 42, 43, 44)
	check(err)

	err = client.InvalidateTags(ctx, "brand:acme")
	check(err)
	for _, id := range []int{42, 43, 44} {
		item, err := products.GetItem(ctx, id)
		check(err)
		fmt.Println(item.Value.Name, "from", item.Tier)
	}
	// Output:
	// Kettle from loader
	// Toaster from loader
	// Teapot from l1
}

func ExampleOptions_key() {
	client, stop := openLocal()
	defer stop()

	type PriceKey struct {
		Product  int
		Currency string
	}
	prices, err := knell.New(client, "price", knell.Options[PriceKey, int]{
		Key: func(k PriceKey) string { return fmt.Sprintf("%d/%s", k.Product, k.Currency) },
	})
	check(err)

	check(prices.Set(context.Background(), PriceKey{42, "EUR"}, 2500))
	for key := range prices.Keys() {
		fmt.Println(key)
	}
	// Output: 42/EUR
}

func ExampleClient_Sync() {
	ctx, db := context.Background(), newCatalogue()
	clients, stop := openFleet(2)
	defer stop()
	products := onEach(clients, "product", knell.Options[int, Product]{Load: db.Product})
	show := func(instance int) {
		item, err := products[instance].GetItem(ctx, 42)
		check(err)
		fmt.Println("instance", instance, "has", item.Value.Cents, "from", item.Tier)
	}
	show(0)
	show(1)

	db.Save(42, Product{"Kettle", "acme", 1900})
	check(products[0].Invalidate(ctx, 42))
	// Without Sync, the other instance may lag by up to MaxStaleness.
	check(clients[1].Sync(ctx))
	show(1)
	// Output:
	// instance 0 has 2500 from loader
	// instance 1 has 2500 from l2
	// instance 1 has 1900 from loader
}

func ExampleCache_Set() {
	ctx := context.Background()
	client, stop := openLocal()
	defer stop()
	quotes, err := knell.New(client, "quote", knell.Options[string, int]{})
	check(err)

	err = quotes.Set(ctx, "q-81", 6400, knell.WithTags("brand:acme"), knell.WithTTL(time.Minute))
	check(err)
	fmt.Println(quotes.Get(ctx, "q-81"))

	check(client.InvalidateTags(ctx, "brand:acme"))
	fmt.Println(quotes.Get(ctx, "q-81"))
	// Output:
	// 6400 <nil>
	// 0 knell: not cached
}

func ExampleCache_CompareAndSet() {
	ctx := context.Background()
	client, stop := openLocal()
	defer stop()
	views, err := knell.New(client, "views", knell.Options[string, int]{})
	check(err)

	increment := func(page string) error {
		for {
			item, err := views.Peek(ctx, page) // A miss has the zero Version.
			if err != nil && !errors.Is(err, knell.ErrMiss) {
				return err
			}
			_, err = views.CompareAndSet(ctx, page, item.Version, item.Value+1)
			if !errors.Is(err, knell.ErrConflict) {
				return err
			}
		}
	}
	check(increment("home"))
	old, err := views.Peek(ctx, "home")
	check(err)
	check(increment("home"))

	_, err = views.CompareAndSet(ctx, "home", old.Version, 100)
	fmt.Println("conflict:", errors.Is(err, knell.ErrConflict))
	fmt.Println(views.Get(ctx, "home"))
	// Output:
	// conflict: true
	// 2 <nil>
}

func ExampleCache_Peek() {
	ctx, db := context.Background(), newCatalogue()
	client, stop := openLocal()
	defer stop()
	products, err := knell.New(client, "product", knell.Options[int, Product]{Load: db.Product})
	check(err)

	_, err = products.Peek(ctx, 42)
	fmt.Println(err, "after", db.Queries(), "queries")

	_, err = products.Get(ctx, 42)
	check(err)
	item, err := products.Peek(ctx, 42)
	check(err)
	fmt.Println(item.Value.Name, "from", item.Tier)
	// Output:
	// knell: not cached after 0 queries
	// Kettle from l1
}

// An absence is cached like a value, until it expires or is invalidated.
func Example_absence() {
	ctx, db := context.Background(), newCatalogue()
	client, stop := openLocal()
	defer stop()
	products, err := knell.New(client, "product", knell.Options[int, Product]{Load: db.Product, NotFoundTTL: time.Minute})
	check(err)

	for range 3 {
		_, err = products.Get(ctx, 99)
	}
	fmt.Println("not found:", errors.Is(err, knell.ErrNotFound), "queries:", db.Queries())

	db.Save(99, Product{"Whisk", "brio", 700})
	check(products.Invalidate(ctx, 99))
	fmt.Println(products.Get(ctx, 99))
	// Output:
	// not found: true queries: 1
	// {Whisk brio 700} <nil>
}
