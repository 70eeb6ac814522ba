// The tutorial's first program: a cache for one process.
package main

import (
	"context"
	"fmt"
	"log"

	"github.com/knell/knell"
)

func main() {
	ctx := context.Background()
	db := map[string]int{"kettle": 2400}

	client, err := knell.Open(ctx, knell.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	prices, err := knell.New(client, "price", knell.Options[string, int]{
		Load: func(_ context.Context, name string) (int, error) {
			fmt.Println("loading", name)
			return db[name], nil
		},
	})
	if err != nil {
		log.Fatal(err)
	}

	fmt.Println(prices.Get(ctx, "kettle"))
	fmt.Println(prices.Get(ctx, "kettle"))
	db["kettle"] = 1900
	if err := prices.Invalidate(ctx, "kettle"); err != nil {
		log.Fatal(err)
	}
	fmt.Println(prices.Get(ctx, "kettle"))
}
