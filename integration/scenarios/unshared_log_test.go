package scenarios

import (
	"context"
	"log/slog"
	"testing"

	"github.com/knell/knell"
)

func TestCodecsFaultIsLoggedAfterAnotherUnsharedValue(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	logged, log := context.WithCancel(f.ctx)
	defer log()
	logger := slog.New(stuckLogger{slog.DiscardHandler, "values that the codec would change", log, logged})
	shop := f.join()
	blog := f.join(withConfig(func(cfg *knell.Config) { cfg.Namespace, cfg.Logger = "blog", logger }))
	posts := blog.cache("post", shop.Get)
	f.db.put(1, "row")
	blog.over(posts).get(1)
	must(t, posts.Set(f.ctx, 2, "\xff"))
	equal(t, "unshared", posts.Stats().Unshared, 2)
	wantErr(t, logged.Err(), context.Canceled)
}
