package knell_test

import (
	"context"
	"crypto/sha256"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/knell/knell"
	"github.com/knell/knell/codec"
)

func ExampleCache_Resize() {
	ctx := context.Background()
	client, stop := openLocal()
	defer stop()

	images, err := knell.New(client, "image", knell.Options[int, []byte]{
		Codec:      codec.Raw[[]byte](),
		MaxEntries: 1000,
		MaxBytes:   1 << 20,
		Weigher:    func(image []byte) int64 { return int64(cap(image)) },
	})
	check(err)
	for id := range 100 {
		check(images.Set(ctx, id, make([]byte, 100<<10)))
	}
	stats := images.Stats()
	fmt.Println("within budget:", stats.Bytes <= 1<<20, "evicted:", stats.Evictions > 0)

	check(images.Resize(3, 1<<20))
	fmt.Println("entries:", images.Stats().Entries)
	// Output:
	// within budget: true evicted: true
	// entries: 3
}

// Each instance loads for itself, and invalidations still reach them all.
func Example_localOnly() {
	ctx := context.Background()
	clients, stop := openFleet(2)
	defer stop()
	pattern := "^kettle"
	rules := onEach(clients, "rule", knell.Options[string, *regexp.Regexp]{
		LocalOnly: true,
		Weigher:   func(re *regexp.Regexp) int64 { return 4096 + 64*int64(len(re.String())) },
		Load:      func(context.Context, string) (*regexp.Regexp, error) { return regexp.Compile(pattern) },
	})
	for _, instance := range rules {
		item, err := instance.GetItem(ctx, "search")
		fmt.Println(item.Value, "from", item.Tier, err)
	}

	pattern = "^teapot"
	check(rules[0].Invalidate(ctx, "search"))
	check(clients[1].Sync(ctx))
	fmt.Println(rules[1].Get(ctx, "search"))
	// Output:
	// ^kettle from loader <nil>
	// ^kettle from loader <nil>
	// ^teapot <nil>
}

// A value that its key determines is served even with both servers out of reach.
func Example_immutable() {
	ctx := context.Background()
	rdb, nc, stopServers := startServers()
	client, err := knell.Open(ctx, knell.Config{Redis: rdb, NATS: nc, Namespace: "shop"})
	check(err)
	defer func() { check(client.Close()) }()
	const manual = "Fill with water."
	digest := fmt.Sprintf("%x", sha256.Sum256([]byte(manual)))
	store := map[string]string{digest: manual}

	blobs, err := knell.New(client, "blob", knell.Options[string, string]{
		Immutable: true,
		Load: func(_ context.Context, digest string) (string, error) {
			if blob, ok := store[digest]; ok {
				return blob, nil
			}
			return "", knell.ErrNotFound
		},
	})
	check(err)
	_, err = blobs.Get(ctx, digest)
	check(err)

	stopServers()
	item, err := blobs.GetItem(ctx, digest)
	fmt.Println(item.Value, "from", item.Tier, err)
	// Output: Fill with water. from l1 <nil>
}

// The key has everything that the answer depends on.
func Example_keyBySource() {
	ctx := context.Background()
	client, stop := openLocal()
	defer stop()

	type DocKey struct{ Host, User, Path string }
	docs, err := knell.New(client, "doc", knell.Options[DocKey, string]{
		LocalOnly: true,
		Key:       func(k DocKey) string { return fmt.Sprintf("%q %q %q", k.Host, k.User, k.Path) },
	})
	check(err)

	fetch := func(_ context.Context, k DocKey) (string, error) { return "orders of " + k.User, nil }
	for _, user := range []string{"user-1", "user-2"} {
		fmt.Println(docs.GetWith(ctx, DocKey{"eu", user, "/orders"}, fetch))
	}
	// Output:
	// orders of user-1 <nil>
	// orders of user-2 <nil>
}

func Example_codec() {
	ctx := context.Background()
	clients, stop := openFleet(2)
	defer stop()

	opts := knell.Options[int, Product]{
		Codec:         codec.MessagePack[Product](),
		CompressAbove: 1024,
	}
	products := onEach(clients, "product", opts)
	check(products[0].Set(ctx, 42, Product{Name: strings.Repeat("Kettle", 1000)}))

	item, err := products[1].Peek(ctx, 42)
	fmt.Println(len(item.Value.Name), "bytes from", item.Tier, err)
	// Output: 6000 bytes from l2 <nil>
}

// After a deploy renames a field, the old entry is a miss and not a zero.
func Example_fingerprint() {
	ctx := context.Background()
	clients, stop := openFleet(2)
	defer stop()
	type Before struct{ Cents int }
	type After struct{ Price int }

	old, err := knell.New(clients[0], "price", knell.Options[int, Before]{})
	check(err)
	check(old.Set(ctx, 42, Before{2500}))

	deployed, err := knell.New(clients[1], "price", knell.Options[int, After]{
		Load: func(context.Context, int) (After, error) { return After{2500}, nil },
	})
	check(err)
	item, err := deployed.GetItem(ctx, 42)
	fmt.Println(item.Value.Price, "from", item.Tier, err)
	// Output: 2500 from loader <nil>
}

// The type is the same after the deploy, and its meaning is not.
func Example_revision() {
	ctx := context.Background()
	clients, stop := openFleet(2)
	defer stop()

	old, err := knell.New(clients[0], "price", knell.Options[int, int]{})
	check(err)
	check(old.Set(ctx, 42, 2500))

	opts := knell.Options[int, int]{Revision: "euros"}
	deployed, err := knell.New(clients[1], "price", opts)
	check(err)
	fmt.Println(deployed.GetWith(ctx, 42, func(context.Context, int) (int, error) { return 25, nil }))
	// Output: 25 <nil>
}

func Example_copyOnRead() {
	ctx := context.Background()
	client, stop := openLocal()
	defer stop()

	carts, err := knell.New(client, "cart", knell.Options[string, []int]{Copy: slices.Clone[[]int]})
	check(err)
	check(carts.Set(ctx, "c-7", []int{42, 44}))

	mine, err := carts.Get(ctx, "c-7")
	check(err)
	mine[0] = 0
	fmt.Println(carts.Get(ctx, "c-7"))
	// Output: [42 44] <nil>
}
