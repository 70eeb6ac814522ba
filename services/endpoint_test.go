package services

import (
	"cmp"
	"errors"
	"strconv"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/testkit/testenv"
)

// ask calls the NATS endpoint, and gives its reply the form of an HTTP answer.
func (w *world) ask(namespace, request string) answer {
	w.t.Helper()
	return askOn(w.t, w.nats.Conn(w.t), namespace, request)
}

func askOn(t testing.TB, nc *nats.Conn, namespace, request string) answer {
	t.Helper()
	reply := must(nc.RequestWithContext(testenv.Context(t), api.InvalidateSubject(namespace), []byte(request)))(t)
	a := answer{t: t, what: request, body: string(reply.Data)}
	if a.status = must(strconv.Atoi(cmp.Or(reply.Header.Get("Nats-Service-Error-Code"), "200")))(t); a.status != 200 {
		equal(t, "error header", reply.Header.Get("Nats-Service-Error"), strings.Join(strings.Fields(as[api.Problem](a).Detail), " "))
	}
	return a
}

func TestEndpointConfirms(t *testing.T) {
	r := start(t, impatient, func(c *Config) { c.MaxNamespaces = 1 })
	nc := r.nats.Conn(t)
	for _, body := range savedAs(`{"keys":["café"]}`) {
		r.put("café", "v").is(200)
		equal(t, "reply", as[api.Invalidated](askOn(t, nc, "shop", body).is(200)), api.Invalidated{Status: api.Committed, Keys: 1})
		r.get("café").is(404)
	}
	r.put("k", "v").is(200)
	for body, cause := range badRequests {
		askOn(t, nc, "shop", body).fails(api.CodeInvalid, cause)
	}
	askOn(t, nc, "shop", "{\"keys\":{\r\n\r\n}}").fails(api.CodeInvalid, "array")
	askOn(t, nc, "sh$p", `{"keys":["k"]}`).fails(api.CodeInvalid, "namespace")
	askOn(t, nc, "blog", `{"keys":["k"]}`).fails(api.CodeNamespaceRefused, "limit of 1")
	r.get("k").holds("v")

	r.redisLink.Cut(link.Both)
	equal(t, "without Redis", as[api.Invalidated](askOn(t, nc, "shop", `{"keys":["k"]}`).is(200)).Status, api.Queued)
}

func TestRequestsNameBothUnicodeFormsThroughALeafNode(t *testing.T) {
	_, leaf := testenv.LeafNATS(t, "")
	nc := leaf.Conn(t)
	r := start(t, func(c *Config) { c.NATS, c.JetStreamDomain = nc, "hub" })
	for _, send := range []func(string) answer{
		func(request string) answer { return r.purge(request) },
		func(request string) answer { return askOn(t, nc, "shop", request) },
	} {
		r.put("caf\u00e9", "v").is(200)
		equal(t, "keys", as[api.Invalidated](send(`{"keys":["cafe\u0301"]}`).is(200)).Keys, 1)
		r.get("caf\u00e9").is(404)
	}
}

func TestTraceContextReachesTheEvent(t *testing.T) {
	const traceparent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
	r, ctx := start(t, serving("shop")), testenv.Context(t)
	nc := r.nats.Conn(t)
	events := must(nc.SubscribeSync("knell.shop.event"))(t)
	check(t, nc.Flush())

	r.purge(`{"keys":["by:http"]}`, "Traceparent", traceparent).is(200)
	must(nc.RequestMsgWithContext(ctx, &nats.Msg{
		Subject: api.InvalidateSubject("shop"), Data: []byte(`{"keys":["by:nats"]}`), Header: nats.Header{"traceparent": {traceparent}},
	}))(t)
	for unseen := map[string]bool{"by:http": true, "by:nats": true}; len(unseen) > 0; {
		if e := must(bus.ParseEvent(must(events.NextMsgWithContext(ctx))(t).Data))(t); len(e.Keys) > 0 {
			equal(t, "trace of "+e.Keys[0], e.Trace, traceparent)
			delete(unseen, e.Keys[0])
		}
	}
}

func TestEndpointOutlivesOneReplica(t *testing.T) {
	a := start(t, serving("shop"))
	b := a.replica(serving("shop"))
	nc := a.nats.Conn(t)
	unanswered := func(namespace string) {
		t.Helper()
		if _, err := nc.Request(api.InvalidateSubject(namespace), []byte(`{"all":true}`), testenv.Patience); !errors.Is(err, nats.ErrNoResponders) {
			t.Errorf("%s: got %v, want no responders", namespace, err)
		}
	}
	unanswered("blog")
	check(t, a.stop())
	for range 10 {
		askOn(t, nc, "shop", `{"keys":["k"]}`).is(200)
	}
	check(t, b.stop())
	unanswered("shop")
}

func TestEndpointSharesTheLimitAndTheDrain(t *testing.T) {
	r := start(t, serving("shop"), func(c *Config) { c.Limits.MaxConcurrent = 1 })
	r.redisLink.Drop(link.Both)
	nc, slow := r.nats.Conn(t), make(chan answer, 1)
	go func() { defer close(slow); slow <- askOn(t, nc, "shop", `{"keys":["k"]}`) }()
	r.awaitInFlight(1)
	askOn(t, nc, "shop", `{"keys":["k"]}`).fails(api.CodeBusy, "limit of 1")

	r.drain()
	testenv.Eventually(t, "the endpoint to stop", r.endpoint.Stopped)
	r.redisLink.Heal()
	equal(t, "the request in flight", as[api.Invalidated]((<-slow).is(200)).Status, api.Committed)
}

// The permissions are those of docs/security.md.
func TestDocumentedPermissionsSuffice(t *testing.T) {
	t.Parallel()
	user := func(name string, publish, subscribe []string) *server.User {
		return &server.User{Username: name, Password: name, Permissions: &server.Permissions{
			Publish: &server.SubjectPermission{Allow: publish}, Subscribe: &server.SubjectPermission{Allow: subscribe},
		}}
	}
	service := user("service",
		[]string{"knell.>", "_knell.>", "$JS.API.>", "$JS.ACK.>", "_INBOX.>"},
		[]string{"knell-rpc.>", "_knell.>", "$SRV.>", "_INBOX.>"})
	publisher := user("publisher", []string{"knell-rpc.shop.invalidate"}, []string{"_INBOX.>"})
	guarded := must(server.NewServer(&server.Options{
		Host: "127.0.0.1", Port: server.RANDOM_PORT, JetStream: true, StoreDir: t.TempDir(), NoSigs: true,
		Users: []*server.User{service, publisher},
	}))(t)
	guarded.Start()
	t.Cleanup(func() { guarded.Shutdown(); guarded.WaitForShutdown() })
	equal(t, "NATS ready", guarded.ReadyForConnections(testenv.Patience), true)
	connect := func(u *server.User) *nats.Conn {
		return testenv.NATSConn(t, guarded.ClientURL(), nats.UserInfo(u.Username, u.Password),
			nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { t.Errorf("%s: %v", u.Username, err) }))
	}

	r := newWorld(t).replica(func(c *Config) { c.NATS = connect(service) })
	r.put("k", "v").is(200)
	events := r.watch("?last=10")
	events.next(api.EventInvalidation)
	askOn(t, connect(publisher), "shop", `{"keys":["k"]}`).is(200)
	events.next(api.EventInvalidation)
	r.get("k").is(404)
}
