package streammodel

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/internal/testkit/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// pair is a model and a real stream that are given the same calls. The model's
// clock shows the times that the real server chose.
type pair struct {
	t      *testing.T
	ctx    context.Context
	server *testenv.NATSServer
	conn   *nats.Conn
	js     jetstream.JetStream
	real   jetstream.Stream
	model  *Stream
	now    time.Time
}

func newPair(t *testing.T, maxMsgs int) *pair {
	p := &pair{t: t, ctx: t.Context(), server: testenv.NATS(t)}
	p.conn = p.server.Conn(t)
	var err error
	p.js, err = jetstream.New(p.conn)
	must(t, err)
	p.real, err = p.js.CreateStream(p.ctx, jetstream.StreamConfig{
		Name: "S", Subjects: []string{"s.>"}, MaxMsgs: int64(maxMsgs),
		RePublish: &jetstream.RePublish{Source: "s.>", Destination: "feed.>"},
	})
	must(t, err)
	equal(t, "the default duplicate window", p.real.CachedInfo().Config.Duplicates, duplicateWindow)
	p.now = p.real.CachedInfo().Created
	p.model = New(func() time.Time { return p.now }, maxMsgs)
	p.compare()
	return p
}

func (p *pair) publish(ids ...string) {
	p.t.Helper()
	for _, id := range ids {
		subject, data := "s.of"+id, []byte("\x00"+p.now.String())
		ack, err := p.js.Publish(p.ctx, subject, data, jetstream.WithMsgID(id))
		must(p.t, err)
		if !ack.Duplicate {
			stored, err := p.real.GetMsg(p.ctx, ack.Sequence)
			must(p.t, err)
			p.now = stored.Time
		}
		m, duplicate := p.model.Publish(subject, data, id)
		equal(p.t, "duplicate of "+id, duplicate, ack.Duplicate)
		equal(p.t, "sequence", m.Seq, ack.Sequence)
		p.compare()
	}
}

func (p *pair) purge() {
	p.t.Helper()
	must(p.t, p.real.Purge(p.ctx))
	p.model.Purge()
	p.compare()
}

// snapshot restarts the server, and returns a function that restarts it on the
// files as they were.
func (p *pair) snapshot() (restore func()) {
	p.t.Helper()
	dir, saved, last := p.server.Server().JetStreamConfig().StoreDir, p.t.TempDir(), p.model.Info().Last
	restart := func(from, to string) {
		p.t.Helper()
		reconnects := p.conn.Stats().Reconnects
		p.server.Stop()
		must(p.t, os.RemoveAll(to))
		must(p.t, os.CopyFS(to, os.DirFS(from)))
		must(p.t, p.server.Restart(p.ctx))
		testenv.Eventually(p.t, "NATS to reconnect", func() bool { return p.conn.Stats().Reconnects > reconnects && p.conn.IsConnected() })
		p.model.Rewind(int(p.model.Info().Last - last))
		p.compare()
	}
	restart(dir, saved)
	return func() { p.t.Helper(); restart(saved, dir) }
}

func (p *pair) compare() {
	p.t.Helper()
	info, err := p.real.Info(p.ctx)
	must(p.t, err)
	equal(p.t, "info", p.model.Info(), Info{info.Created, info.State.FirstSeq, info.State.LastSeq, info.State.LastTime})
	for seq := max(info.State.FirstSeq, 2) - 1; seq <= info.State.LastSeq+1; seq++ {
		m, held := p.model.Get(seq)
		stored, err := p.real.GetMsg(p.ctx, seq)
		equal(p.t, fmt.Sprint("holds ", seq), held, !errors.Is(err, jetstream.ErrMsgNotFound))
		if held {
			must(p.t, err)
			equal(p.t, "message", fmt.Sprint(m), fmt.Sprint(Message{stored.Sequence, stored.Time, stored.Subject, stored.Data}))
		}
	}
}

func TestRandomCalls(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			p, random := newPair(t, 1+3*int(seed)), rand.New(rand.NewPCG(seed, 0))
			for range 150 {
				switch n := random.IntN(30); {
				case n == 0:
					p.snapshot()
				case n < 3:
					p.purge()
				case n < 10:
					p.publish("")
				default:
					p.publish(strconv.Itoa(n))
				}
			}
		})
	}
}

func TestRewind(t *testing.T) {
	for name, before := range map[string]func(*pair){
		"to a message": func(p *pair) { p.publish("a", "b") },
		"to nothing":   func(*pair) {},
		"to a purge":   func(p *pair) { p.publish("a", "b"); p.purge() },
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t, 100)
			before(p)
			restore := p.snapshot()
			p.publish("c", "d", "")
			restore()
			p.publish("d", "b", "c", "d")
		})
	}
}

func TestTimesOfAMessageAgree(t *testing.T) {
	p := newPair(t, 100)
	feed, err := p.conn.SubscribeSync("feed.>")
	must(t, err)
	for range 20 {
		p.publish("")
		stored, err := p.real.GetMsg(p.ctx, p.model.Info().Last)
		must(t, err)
		equal(t, "the stream's last time", p.real.CachedInfo().State.LastTime, stored.Time)

		republished, err := feed.NextMsg(testenv.Patience)
		must(t, err)
		stamp, err := time.Parse(time.RFC3339Nano, republished.Header.Get(jetstream.TimeStampHeaer))
		must(t, err)
		equal(t, "the republished time", stamp, stored.Time)
	}
}
