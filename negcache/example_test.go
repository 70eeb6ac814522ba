package negcache_test

import (
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/knell/knell/negcache"
)

func Example() {
	now := time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)
	cooldowns, err := negcache.New(negcache.Options{Now: func() time.Time { return now }})
	if err != nil {
		log.Fatal(err)
	}
	source := func(string) error {
		return negcache.Classify(negcache.RateLimited, errors.New("HTTP 429"))
	}
	fetch := func(key string) error {
		if err := cooldowns.Check(key); err != nil {
			return err
		}
		err := source(key)
		if err == nil {
			cooldowns.Forget(key)
		} else if class, ok := negcache.ClassOf(err); ok {
			cooldowns.Fail(key, class, err)
		}
		return err
	}

	for range 4 {
		fmt.Println(fetch("repo:7"))
		now = now.Add(5 * time.Second)
	}
	// Output:
	// HTTP 429
	// cooling down until 2030-01-01T12:00:10Z after failure 1 (rate-limited): HTTP 429
	// HTTP 429
	// cooling down until 2030-01-01T12:00:40Z after failure 2 (rate-limited): HTTP 429
}
