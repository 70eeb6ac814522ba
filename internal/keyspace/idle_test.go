package keyspace

import (
	"context"
	"io"
	"net"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// brokenPipelines fails each pipeline with its error.
type brokenPipelines struct{ err error }

func (*brokenPipelines) DialHook(next redis.DialHook) redis.DialHook          { return next }
func (*brokenPipelines) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (b *brokenPipelines) ProcessPipelineHook(redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(_ context.Context, cmds []redis.Cmder) error {
		for _, cmd := range cmds {
			cmd.SetErr(b.err)
		}
		return b.err
	}
}

// A Cluster client repeats a script on another connection, but not what goes straight to a node.
func TestConfirmLeavesAClosedConnectionToTheScript(t *testing.T) {
	rdb, broken := testenv.Redis(t).Client(t), &brokenPipelines{}
	s := New(rdb, Options{Namespace: "shop", Settings: coherence.Settings{Partitions: 1, MaxStaleness: time.Second}})
	renewed, err := s.Renew(t.Context(), Renewal{})
	if err != nil {
		t.Fatal(err)
	}
	rdb.AddHook(broken)
	for err, outage := range map[error]bool{
		io.EOF: false,
		&net.OpError{Op: "read", Err: syscall.ECONNRESET}:   false,
		&net.OpError{Op: "dial", Err: syscall.ECONNREFUSED}: true,
	} {
		broken.err = err
		if results, got := s.Confirm(t.Context(), []Head{renewed.Head}); (got != nil) != outage || (got == nil && results[0].Idle) {
			t.Errorf("after %v: got %v and error %v", err, results, got)
		}
	}
}
