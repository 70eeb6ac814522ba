// Command fleet opens some instances of a namespace, and keeps them until its input
// ends. For each duration that it reads, one of them invalidates a key that the
// others hold, again and again, and it prints the nanoseconds that each call took.
//
// It is built against the released commit too, so it uses only that API.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"log"
	"os"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
)

func main() {
	var cfg knell.Config
	redisAddr, natsURL := flag.String("redis", "", "host:port"), flag.String("nats", "", "URL")
	instances := flag.Int("instances", 1, "how many to open")
	flag.StringVar(&cfg.Namespace, "namespace", "", "")
	flag.IntVar(&cfg.Partitions, "partitions", 1, "")
	flag.BoolVar(&cfg.Strict, "strict", false, "")
	flag.Parse()

	ctx := context.Background()
	var caches []*knell.Cache[int, int]
	for range *instances {
		cfg.Redis, cfg.NATS = redis.NewClient(&redis.Options{Addr: *redisAddr}), get(nats.Connect(*natsURL))
		caches = append(caches, get(knell.New(get(knell.Open(ctx, cfg)), "local", knell.Options[int, int]{
			LocalOnly: true, Load: func(context.Context, int) (int, error) { return 1, nil },
		})))
	}
	in, out := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	for turn := time.Duration(0); in.Decode(&turn) == nil; {
		took := []time.Duration{}
		for began := time.Now(); time.Since(began) < turn; {
			took = append(took, invalidate(ctx, caches[0], caches[1:]))
		}
		get(0, out.Encode(took))
	}
}

func invalidate(ctx context.Context, sender *knell.Cache[int, int], readers []*knell.Cache[int, int]) time.Duration {
	for _, r := range readers {
		get(r.Get(ctx, 1))
	}
	began := time.Now()
	get(0, sender.Invalidate(ctx, 1))
	took := time.Since(began)
	for _, r := range readers {
		if _, err := r.Peek(ctx, 1); !errors.Is(err, knell.ErrMiss) {
			log.Fatal("the key is still in L1: ", err)
		}
	}
	return took
}

func get[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}
