package snapshot_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/snapshot"
)

type Flag struct {
	Name    string    `json:"name"`
	On      bool      `json:"on"`
	Updated time.Time `json:"updated"`
}

func Example() {
	ctx := context.Background()
	mux := http.NewServeMux()
	mux.HandleFunc("/flags", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `[{"name": "dark-mode", "on": true, "updated": "2026-03-01T09:00:00Z"}]`)
	})
	mux.HandleFunc("/flags/beta", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"name": "beta", "on": false, "updated": "2026-03-02T09:00:00Z"}`)
	})
	server := httptest.NewServer(mux)
	defer server.Close()
	client, err := knell.Open(ctx, knell.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = client.Close() }()

	source, err := snapshot.NewHTTPSource[Flag](snapshot.HTTPOptions{
		Client:  server.Client(),
		ListURL: server.URL + "/flags",
		ItemURL: server.URL + "/flags/{key}",
	})
	if err != nil {
		log.Fatal(err)
	}
	flags, err := snapshot.New(client, "flags", snapshot.Options[Flag]{
		Sources:  []snapshot.Source[Flag]{source},
		Key:      func(f Flag) string { return f.Name },
		Updated:  func(f Flag) time.Time { return f.Updated },
		Interval: new(30 * time.Second),
	})
	if err != nil {
		log.Fatal(err)
	}
	if err := flags.Preload(ctx); err != nil {
		log.Fatal(err)
	}
	flag, err := flags.Get(ctx, "dark-mode")
	fmt.Println(flag.Name, flag.On, err)

	// Unknown keys are asked for, once each.
	flag, err = flags.Get(ctx, "beta")
	fmt.Println(flag.Name, flag.On, err)
	_, err = flags.Get(ctx, "typo")
	fmt.Println(err)
	fmt.Println(flags.Len(ctx))

	// An invalidation leaves only what the sources list.
	if err := client.InvalidateTags(ctx, flags.Tag()); err != nil {
		log.Fatal(err)
	}
	fmt.Println(flags.Len(ctx))
	// Output:
	// dark-mode true <nil>
	// beta false <nil>
	// knell: not found
	// 2 <nil>
	// 1 <nil>
}
