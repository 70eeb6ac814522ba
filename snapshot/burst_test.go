package snapshot_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/testkit/testenv"
)

// eachBurst runs a test on a cold snapshot, with many tags that nothing carries.
func eachBurst(t *testing.T, test func(t *testing.T, db *table, n *node, tags []string)) {
	run := func(t *testing.T, cfg knell.Config, db *table, count int) {
		tags := make([]string, count)
		for i := range tags {
			tags[i] = fmt.Sprint("x:", i)
		}
		db.set("a=1")
		opts := over(db)
		opts.Timeout, opts.TTL = testenv.Patience, time.Hour
		test(t, db, open(t, cfg, opts), tags)
	}
	t.Run("16 partitions", func(t *testing.T) {
		f := newFleet(t, time.Hour)
		f.cfg.Redis, f.cfg.NATS, f.cfg.Partitions = f.redis.Client(t), f.nats.Conn(t), 16
		run(t, f.cfg, f.db, 6_000)
	})
	t.Run("lone", func(t *testing.T) { run(t, knell.Config{}, newTable(""), 80_000) })
}

func TestSlowFetchIsKeptThroughABurstOfUnrelatedTags(t *testing.T) {
	eachBurst(t, func(t *testing.T, db *table, n *node, tags []string) {
		g := db.hold()
		listed := n.startList()
		<-g.reached
		must(t, n.client.InvalidateTags(n.ctx, tags...))
		close(g.open)
		equal(t, "List", <-listed, "a=1")
		n.holds("a=1")
		equal(t, "fetches of all and of one", db.calls(), [2]int{1, 0})
	})
}

func TestOwnTagInABurstDiscardsASlowFetch(t *testing.T) {
	eachBurst(t, func(t *testing.T, db *table, n *node, tags []string) {
		g := db.hold()
		listed := n.startList()
		<-g.reached
		db.set("a=2")
		must(t, n.client.InvalidateTags(n.ctx, append([]string{n.Tag()}, tags...)...))
		close(g.open)
		<-listed // It began before the invalidation, and may have either view.
		n.holds("a=2")
	})
}

func TestViewAndSlowRefreshAreKeptThroughABurstOfUnrelatedTags(t *testing.T) {
	eachBurst(t, func(t *testing.T, db *table, n *node, tags []string) {
		n.holds("a=1")
		db.set("a=2")
		g, refreshed := db.hold(), make(chan error, 1)
		go func() { refreshed <- n.Refresh(n.ctx) }()
		<-g.reached
		must(t, n.client.InvalidateTags(n.ctx, tags...))
		n.holds("a=1")
		close(g.open)
		must(t, <-refreshed)
		n.holds("a=2")
		equal(t, "fetches of all and of one", db.calls(), [2]int{2, 0})
	})
}
