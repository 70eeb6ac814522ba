package bus_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/testkit/testenv"
)

const shop = bus.Subjects("shop")

var shopStream = jetstream.StreamConfig{Name: shop.Stream(), Subjects: []string{shop.Stored()}}

// listener is a subscriber behind a link, and what its callbacks were told.
type listener struct {
	t      *testing.T
	server *testenv.NATSServer
	js     jetstream.JetStream
	link   *link.Link

	mu    sync.Mutex
	heard []string
}

func listen(t *testing.T) *listener {
	t.Parallel()
	l := &listener{t: t, server: testenv.NATS(t)}
	var err error
	l.js, err = jetstream.New(l.server.Conn(t))
	l.check(err)
	l.createStream()
	l.request(`{"keys":["before"]}`)

	cfg := bus.SubscriberConfig{
		Namespace:  "shop",
		Invalidate: func(r bus.Request) { l.note(fmt.Sprint(r)) },
		Missed:     func(cause error) { l.note("missed: " + cause.Error()) },
	}
	cfg.NATS, l.link = l.server.Linked(t)
	s, err := bus.Subscribe(testenv.Context(t), cfg)
	l.check(err)
	t.Cleanup(s.Close)
	l.request(`{"keys":["first"]}`)
	if got := l.until("first"); strings.Contains(got, "before") {
		t.Errorf("it heard the past: %s", got)
	}
	return l
}

func (l *listener) check(err error) {
	l.t.Helper()
	if err != nil {
		l.t.Fatal(err)
	}
}

func (l *listener) note(line string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.heard = append(l.heard, line)
}

// until waits for a line that holds part, and takes the lines up to it.
func (l *listener) until(part string) (taken string) {
	l.t.Helper()
	testenv.EventuallyNoError(l.t, part, func() error {
		l.mu.Lock()
		defer l.mu.Unlock()
		for i, line := range l.heard {
			if strings.Contains(line, part) {
				taken, l.heard = strings.Join(l.heard[:i+1], "\n"), l.heard[i+1:]
				return nil
			}
		}
		return fmt.Errorf("heard %q", l.heard)
	})
	return taken
}

func (l *listener) createStream() {
	_, err := l.js.CreateStream(testenv.Context(l.t), shopStream)
	l.check(err)
}

func (l *listener) publish(subject, body string) {
	l.t.Helper()
	// A server that has just restarted may not answer yet.
	testenv.EventuallyNoError(l.t, "the stream", func() error {
		_, err := l.js.Publish(l.t.Context(), subject, []byte(body))
		return err
	})
}

func (l *listener) request(body string) { l.publish(shop.Requests(), body) }

func (l *listener) event(epoch, seq int, rest string) {
	l.publish(shop.Events(), fmt.Sprintf(`{"v":1,"epoch":"%016x","seq":%d,%s}`, epoch, seq, rest))
}

// away does something while the subscriber is cut off, and knows it.
func (l *listener) away(do func()) {
	l.link.Cut(link.Both)
	l.until("missed: cannot read")
	do()
	l.link.Heal()
}

func TestSubscriberHearsRequestsAndEvents(t *testing.T) {
	l := listen(t)
	l.request(`{"tags":["caf\u00e9"],"soft":true}`)
	l.publish(shop.Events(), `{"v":1,"marker":"someone"}`)
	l.event(1, 4, `"caches":["product"]`)
	l.request(`{"keys":["salvaged"],"typo":1}`)
	l.event(1, 5, `"all":true`)
	want := "{[] [caf\u00e9 cafe\u0301] [] false true}\n{[] [] [product] false false}\n{[salvaged] [] [] false false}\n{[] [] [] true false}"
	if got := l.until("true false}"); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestSubscriberIsToldOfEventsThatItCannotHave(t *testing.T) {
	l := listen(t)
	l.publish(shop.Events(), `{"v":2}`)
	l.until("missed: event: newer message format")
	l.event(1, 1, `"keys":["a"]`)
	l.event(1, 3, `"keys":["c"]`)
	l.until("missed: event 2 of partition 0 has not come")
	l.event(2, 0, `"retired":"0000000000000001"`)
	l.until("missed: partition 0 has a new epoch")
}

func TestSubscriberCatchesUpAfterAnOutage(t *testing.T) {
	l := listen(t)
	l.away(func() { l.request(`{"keys":["meanwhile"]}`) })
	l.until("missed: reading the stream again")
	l.until("meanwhile")
}

func TestSubscriberIsToldOfAPurge(t *testing.T) {
	l := listen(t)
	l.away(func() {
		l.request(`{"keys":["purged"]}`)
		stream, err := l.js.Stream(t.Context(), shop.Stream())
		l.check(err)
		l.check(stream.Purge(t.Context()))
		l.request(`{"keys":["kept"]}`)
	})
	l.until("missed: the stream no longer holds 1 unread")
	l.until("kept")
}

func TestSubscriberFollowsAStreamThatIsMadeAgain(t *testing.T) {
	l := listen(t)
	l.check(l.js.DeleteStream(t.Context(), shop.Stream()))
	l.createStream()
	l.request(`{"keys":["new"]}`)
	l.until("missed: the stream was made again")
	l.until("[new]")
}

// A rewound stream keeps its creation time, and here its sequences show no loss either.
func TestSubscriberIsToldOfARewind(t *testing.T) {
	l := listen(t)
	store, backup := l.server.Server().JetStreamConfig().StoreDir, t.TempDir()
	whileStopped := func(do func()) {
		l.server.Stop()
		do()
		l.check(l.server.Restart(testenv.Context(t)))
	}
	whileStopped(func() { l.check(os.CopyFS(backup, os.DirFS(store))) })
	l.request(`{"keys":["undone"]}`)
	l.until("undone")
	l.away(func() {
		whileStopped(func() { l.check(errors.Join(os.RemoveAll(store), os.CopyFS(store, os.DirFS(backup)))) })
		l.request(`{"keys":["unheard"]}`)
		l.request(`{"keys":["next"]}`)
	})
	if got := l.until("[next]"); strings.Contains(got, "unheard") || !strings.Contains(got, "missed: reading the stream again") {
		t.Errorf("got\n%s", got)
	}
}

func TestSubscribeSaysWhatIsWrong(t *testing.T) {
	cfg := bus.SubscriberConfig{NATS: testenv.NATS(t).Conn(t), Namespace: "shop", Invalidate: func(bus.Request) {}}
	fails := func(want error) {
		t.Helper()
		if _, err := bus.Subscribe(testenv.Context(t), cfg); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	fails(bus.ErrInvalid)
	cfg.Missed = func(error) {}
	fails(bus.ErrNoStream)
	cfg.Namespace = "my.shop"
	fails(bus.ErrInvalid)
}
