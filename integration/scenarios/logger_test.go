package scenarios

import (
	"context"
	"log/slog"
	"strings"
	"testing"

	"github.com/knell/knell"
)

// stuckLogger blocks at each line that starts with prefix, until the test ends.
type stuckLogger struct {
	slog.Handler
	prefix string
	stuck  context.CancelFunc
	until  context.Context
}

func (stuckLogger) Enabled(context.Context, slog.Level) bool { return true }

func (l stuckLogger) WithAttrs([]slog.Attr) slog.Handler { return l }

func (l stuckLogger) Handle(_ context.Context, r slog.Record) error {
	if strings.HasPrefix(r.Message, l.prefix) {
		l.stuck()
		<-l.until.Done()
	}
	return nil
}

func TestCallEndsWithItsContextThoughTheLoggerIsStuck(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	ctx, stuck := context.WithCancel(f.ctx)
	defer stuck()
	logger := slog.New(stuckLogger{slog.DiscardHandler, "new epoch", stuck, f.ctx})
	a := f.join(withoutNATS, withConfig(func(cfg *knell.Config) { cfg.Logger = logger }))
	must(t, f.rdb.FlushAll(f.ctx).Err())

	_ = a.client.Sync(ctx) // It may or may not have finished.
	must(t, f.ctx.Err())
}
