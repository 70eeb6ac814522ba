package knell_test

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/knell/knell"
)

// An expired value may be served stale. An invalidated one never is.
func ExampleCache_Expire() {
	ctx, db := context.Background(), newCatalogue()
	client, stop := openLocal()
	defer stop()

	products, err := knell.New(client, "product", knell.Options[int, Product]{
		Load:                 db.Product,
		TTL:                  10 * time.Minute,
		Jitter:               0.1,
		RefreshAhead:         time.Minute,
		StaleWhileRevalidate: time.Minute,
		StaleIfError:         time.Hour,
	})
	check(err)
	show := func() {
		item, err := products.GetItem(ctx, 42)
		check(err)
		fmt.Println(item.Value.Cents, "stale:", item.Stale)
	}
	show()

	db.Save(42, Product{"Kettle", "acme", 1900})
	check(products.Expire(ctx, 42))
	show()

	db.Save(42, Product{"Kettle", "acme", 1500})
	check(products.Invalidate(ctx, 42))
	show()
	// Output:
	// 2500 stale: false
	// 2500 stale: true
	// 1500 stale: false
}

func Example_staleIfError() {
	ctx := context.Background()
	client, stop := openLocal()
	defer stop()
	rates, err := knell.New(client, "rate", knell.Options[string, float64]{
		StaleIfError: time.Hour,
		Load:         func(context.Context, string) (float64, error) { return 0, errors.New("the bank is down") },
	})
	check(err)
	check(rates.Set(ctx, "EUR", 1.08, knell.WithTags("rates")))

	check(client.ExpireTags(ctx, "rates"))
	fmt.Println(rates.Get(ctx, "EUR"))
	check(client.InvalidateTags(ctx, "rates"))
	fmt.Println(rates.Get(ctx, "EUR"))
	// Output:
	// 1.08 <nil>
	// 0 the bank is down
}

func Example_softTimeout() {
	ctx := context.Background()
	client, stop := openLocal()
	defer stop()
	rates, err := knell.New(client, "rate", knell.Options[string, float64]{
		StaleIfError: time.Hour,
		SoftTimeout:  10 * time.Millisecond,
		Load: func(ctx context.Context, _ string) (float64, error) {
			<-ctx.Done() // The bank does not answer.
			return 0, ctx.Err()
		},
	})
	check(err)
	check(rates.Set(ctx, "EUR", 1.08))
	check(rates.Expire(ctx, "EUR"))

	item, err := rates.GetItem(ctx, "EUR")
	fmt.Println(item.Value, "stale:", item.Stale, err)
	// Output: 1.08 stale: true <nil>
}

func ExampleCache_Touch() {
	ctx := context.Background()
	client, stop := openLocal()
	defer stop()
	carts, err := knell.New(client, "cart", knell.Options[string, []int]{TTL: 10 * time.Minute})
	check(err)
	check(carts.Set(ctx, "c-7", []int{42, 44}))

	fmt.Println(carts.Touch(ctx, "c-7", 2*time.Hour))
	item, err := carts.Peek(ctx, "c-7")
	fmt.Println(item.TTL.Round(time.Hour), err)
	fmt.Println(carts.Touch(ctx, "c-8", 2*time.Hour))
	// Output:
	// true <nil>
	// 2h0m0s <nil>
	// false <nil>
}
