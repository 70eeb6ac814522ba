package scenarios

import (
	"testing"

	"github.com/knell/knell"
)

func TestGetWithLoadsThoughItJoinedAReadThatHasNoLoader(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	n := f.join(withOptions(func(o *knell.Options[int, string]) { o.Load = nil }))
	f.db.put(1, "row")
	g := n.redis.holdReply(t, command("mget"))
	go func() { _, _ = n.GetMany(f.ctx, 1) }()
	g.await()

	ctx := &watchedContext{Context: f.ctx, waiting: make(chan struct{})}
	go func() {
		<-ctx.waiting
		g.open()
	}()
	value, err := n.GetWith(ctx, 1, f.db.load)
	must(t, err)
	equal(t, "value", value, "row")
}
