package services

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/natsio"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/services/internal/events"
)

// watcher reads an event stream.
type watcher struct {
	t     testing.TB
	body  io.Closer
	lines *bufio.Reader
	// last is the id of the last event.
	last string
}

// watch returns once the stream of "shop" is ready.
func (r *replica) watch(query string, headers ...string) *watcher {
	r.t.Helper()
	resp, err := r.client.Do(r.newRequest("GET", "/v1/shop/events"+query, nil, headers...))
	check(r.t, err)
	r.t.Cleanup(func() { _ = resp.Body.Close() })
	equal(r.t, "content type", resp.Header.Get("Content-Type"), "text/event-stream")
	return newWatcher(r.t, resp.Body)
}

func newWatcher(t testing.TB, body io.ReadCloser) *watcher {
	t.Helper()
	w := &watcher{t: t, body: body, lines: bufio.NewReader(body)}
	w.next(api.EventReady)
	return w
}

func (w *watcher) read() (e api.Event) {
	w.t.Helper()
	fields := map[string]string{}
	for fields["data"] == "" {
		name, value, _ := strings.Cut(strings.TrimSuffix(must(w.lines.ReadString('\n'))(w.t), "\n"), ": ")
		fields[name] = value
	}
	var loose any
	check(w.t, json.Unmarshal([]byte(fields["data"]), &loose))
	check(w.t, must(loadSpec())(w.t).Components.Schemas["Event"].Value.VisitJSON(loose))
	check(w.t, json.Unmarshal([]byte(fields["data"]), &e))
	equal(w.t, "id and name", [2]string{fields["id"], fields["event"]}, [2]string{e.ID, string(e.Type)})
	w.last = e.ID
	return e
}

func (w *watcher) next(want api.EventType) api.Event {
	w.t.Helper()
	e := w.read()
	if e.Type != want {
		w.t.Fatalf("got %s, want an event of type %s", api.Marshal(e), want)
	}
	return e
}

func (w *watcher) sees(keys ...string) {
	w.t.Helper()
	for _, key := range keys {
		equal(w.t, "keys", fmt.Sprint(w.next(api.EventInvalidation).Keys), "["+key+"]")
	}
}

func (r *replica) stream() jetstream.Stream {
	return must(natsio.FindStream(r.t.Context(), r.jetStream(), "shop"))(r.t)
}

// announce stores events in the stream, one for each key. They repeat a position
// that every instance has applied, so none of them reacts.
func (r *replica) announce(at *api.Position, keys ...string) {
	js := r.jetStream()
	for _, key := range keys {
		event := fmt.Appendf(nil, `{"v":1,"epoch":%q,"seq":%d,"keys":[%q]}`, at.Epoch, at.Seq, key)
		must(js.Publish(r.t.Context(), "knell.shop.event", event))(r.t)
	}
}

// watching returns a replica, a watcher, and the position of a first event.
func watching(t *testing.T, options ...func(*Config)) (*replica, *watcher, *api.Position) {
	// With so long a lease, nothing is republished while a test runs.
	r := start(t, append(options, serving("shop"), func(c *Config) { c.MaxStaleness = time.Hour })...)
	w := r.watch("")
	r.purge(`{"keys":["first"]}`).is(200)
	return r, w, w.next(api.EventInvalidation).Position
}

func TestEventsGoOnAfterAVeryLargeRequest(t *testing.T) {
	nc := testenv.ConfiguredNATS(t, "max_payload: 8MB\njetstream { limits { max_request_batch: 10 } }").Conn(t)
	_, w, _ := watching(t, func(c *Config) { c.NATS = nc })
	must(must(jetstream.New(nc))(t).Publish(testenv.Context(t), "knell.shop.invalidate", []byte(`{"keys":["a"]}`+strings.Repeat(" ", 5<<20))))(t)
	equal(t, "the request clears", w.next(api.EventMalformed).All, true)
	equal(t, "its event clears", w.next(api.EventInvalidation).All, true)
}

func TestEventsShowWhatIsOnTheBus(t *testing.T) {
	r, w, first := watching(t)
	js := r.jetStream()
	hostile := "a\n\nevent: missed\ndata: {}\n\n"
	r.purge(fmt.Sprintf(`{"keys":[%q],"tags":["t"],"soft":true}`, hostile)).is(200)
	e := w.next(api.EventInvalidation)
	equal(t, "event", fmt.Sprint(e.Keys, e.Tags, e.Soft, e.Position.Seq), fmt.Sprint([]string{hostile}, []string{"t"}, true, first.Seq+1))

	must(js.Publish(t.Context(), "knell.shop.event", []byte(`{"v":1,"marker":"someone"}`)))(t)
	must(js.Publish(t.Context(), "knell.shop.invalidate", []byte(`{"keys":["asked"]}`)))(t)
	equal(t, "request", w.next(api.EventRequest).Keys[0], "asked")
	w.sees("asked")

	must(js.Publish(t.Context(), "knell.shop.invalidate", []byte(`{"key":"typo"}`)))(t)
	contains(t, w.next(api.EventMalformed).Detail, `unknown field "key"`)

	check(t, r.redis.Client(t).FlushAll(t.Context()).Err())
	r.get("k").is(404)
	for e = w.read(); e.Type != api.EventEpoch; {
		e = w.read()
	}
	equal(t, "a new epoch", e.Position.Epoch != first.Epoch, true)
}

func TestEventsResumeOnAnyReplica(t *testing.T) {
	a, w, at := watching(t)
	b := a.replica()
	left := w.last
	a.announce(at, "1", "2", "3")
	w.sees("1", "2", "3")

	resumed := []*watcher{a.watch("", "Last-Event-ID", left), b.watch("?last=1", "Last-Event-ID", left), b.watch("?last=3")}
	a.announce(at, "4")
	for _, w := range resumed {
		w.sees("1", "2", "3", "4")
	}
	a.announce(at, "5")
	for _, w := range resumed {
		w.sees("5")
	}
	a.do("GET", "/v1/shop/events", "", "Last-Event-ID", "7").fails(api.CodeInvalid, "Last-Event-ID")
}

func TestReadersShareOneConsumer(t *testing.T) {
	r, first, at := watching(t, func(c *Config) { c.Limits.MaxStreams = 3 })
	stream := r.stream()
	consumers := func() (n int) {
		for info := range stream.ListConsumers(t.Context()).Info() {
			if info.Config.Durable == "" {
				n++
			}
		}
		return n
	}
	readers := []*watcher{first, r.watch(""), r.watch("")}
	r.do("GET", "/v1/shop/events", "").fails(api.CodeBusy, "3 concurrent event streams")
	r.announce(at, "k")
	for _, w := range readers {
		w.sees("k")
	}
	equal(t, "consumers", consumers(), 1)
	for _, w := range readers {
		check(t, w.body.Close())
	}
	testenv.Eventually(t, "the consumer to go", func() bool { return consumers() == 0 })
}

func TestEventsSayWhatTheStreamLost(t *testing.T) {
	r, w, at := watching(t)
	left := w.last
	r.announce(at, "1", "2", "3", "4", "5")
	w.sees("1", "2", "3", "4", "5")
	check(t, r.stream().Purge(t.Context(), jetstream.WithPurgeKeep(3)))
	check(t, r.stream().DeleteMsg(t.Context(), must(events.ParseID(w.last))(t).Seq-1))

	late := r.watch("", "Last-Event-ID", left)
	equal(t, "purged", *late.next(api.EventMissed).Missed, api.Missed{Reason: "expired", After: left, Count: 2})
	late.sees("3")
	equal(t, "deleted", late.next(api.EventMissed).Missed.Count, 1)
	late.sees("5")
}

func TestEventsFollowAStreamThatIsMadeAgain(t *testing.T) {
	r, w, at := watching(t)
	r.announce(at, "1", "2", "3")
	w.sees("1", "2", "3")
	left, config := w.last, r.stream().CachedInfo().Config

	r.natsLink.Cut(link.Both)
	check(t, r.jetStream().DeleteStream(t.Context(), config.Name))
	must(r.jetStream().CreateStream(t.Context(), config))(t)
	r.announce(at, "new")
	r.natsLink.Heal()

	equal(t, "live", *w.next(api.EventMissed).Missed, api.Missed{Reason: "reset", After: left})
	w.sees("new")
	late := r.watch("", "Last-Event-ID", left)
	equal(t, "resumed", late.next(api.EventMissed).Missed.Reason, "reset")
	late.sees("new")
}

func TestEventsOutlastAnOutage(t *testing.T) {
	r, w, at := watching(t)
	r.natsLink.Cut(link.Both)
	r.announce(at, "1", "2")
	r.natsLink.Heal()
	w.sees("1", "2")
	check(t, r.nats.Restart(t.Context()))
	r.announce(at, "3")
	w.sees("3")
}

// pipeWriter has no buffer, so a reader that pauses stops the handler at once.
type pipeWriter struct {
	*httptest.ResponseRecorder
	pipe io.Writer
}

func (w pipeWriter) Write(b []byte) (int, error) { return w.pipe.Write(b) }

var _ http.Flusher = pipeWriter{}

func TestSlowReaderIsToldWhatItMissed(t *testing.T) {
	r, fast, at := watching(t, func(c *Config) { c.tuning.backlog = 3 })
	ctx, cancel := context.WithCancel(testenv.Context(t))
	out, in := io.Pipe()
	served := make(chan struct{})
	go func() {
		defer close(served)
		r.Handler().ServeHTTP(pipeWriter{httptest.NewRecorder(), in}, httptest.NewRequestWithContext(ctx, "GET", r.url+"/v1/shop/events", nil))
		_ = in.Close()
	}()
	defer func() { cancel(); _ = out.Close(); <-served }()
	slow := newWatcher(t, out)

	// One byte shows that the handler is in the middle of writing the first event.
	r.announce(at, "1")
	fast.sees("1")
	slow.lines = bufio.NewReader(io.MultiReader(strings.NewReader(string(must(io.ReadAll(io.LimitReader(out, 1)))(t))), out))
	for _, key := range strings.Fields("2 3 4 5 6 7") {
		r.announce(at, key)
		fast.sees(key)
	}

	slow.sees("1")
	left := slow.last
	equal(t, "missed", *slow.next(api.EventMissed).Missed, api.Missed{Reason: "slow", After: left, Count: 3})
	slow.sees("5", "6", "7")
	r.watch("", "Last-Event-ID", left).sees("2", "3", "4", "5", "6", "7")
}
