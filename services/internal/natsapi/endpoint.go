// Package natsapi answers requests for invalidations over NATS, whose permissions say who may ask.
package natsapi

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/streams"
	"github.com/knell/knell/internal/traceparent"
	"github.com/knell/knell/services/internal/gate"
	"github.com/knell/knell/services/internal/metrics"
	"github.com/knell/knell/services/internal/problem"
	"github.com/knell/knell/services/internal/registry"
)

// Endpoint is the NATS service. Set its fields, and then start it.
type Endpoint struct {
	NATS *nats.Conn
	// Served lists the namespaces. Empty means all.
	Served     []string
	Namespaces *registry.Registry
	Requests   *gate.Gate
	Metrics    *metrics.Metrics

	Timeout, RequestTimeout time.Duration
	Version                 string
	Logger                  *slog.Logger

	service micro.Service
}

// Start subscribes.
func (e *Endpoint) Start() (err error) {
	e.service, err = micro.AddService(e.NATS, micro.Config{
		Name: "knell", Version: "1.0.0", QueueGroup: "knell",
		Description: "Cache invalidation with confirmation",
		Metadata:    map[string]string{"knell.version": e.Version},
		ErrorHandler: func(_ micro.Service, err *micro.NATSError) {
			e.Logger.Warn("NATS endpoint", "error", err)
		},
	})
	if err != nil {
		return err
	}
	// A server with a list leaves other namespaces to the servers that have them.
	served := e.Served
	if len(served) == 0 {
		served = []string{"*"}
	}
	for _, name := range served {
		if err := e.service.AddEndpoint("invalidate", micro.HandlerFunc(e.serve), micro.WithEndpointSubject(api.InvalidateSubject(name))); err != nil {
			return err
		}
	}
	e.Flush()
	return nil
}

// Stopped reports whether a started endpoint has unsubscribed.
func (e *Endpoint) Stopped() bool { return e.service.Stopped() }

// Stop unsubscribes. Requests in flight go on.
func (e *Endpoint) Stop() {
	if e.service != nil {
		// It fails only if the connection is closed or stuck, and then nothing arrives.
		_ = batch.Run(context.Background(), e.Timeout, func(context.Context) error { return e.service.Stop() })
		e.Flush()
	}
}

// Flush waits until the server has what was sent, if it is there to answer.
func (e *Endpoint) Flush() {
	_, _ = streams.Ask(context.Background(), e.NATS, e.Timeout, func(ctx context.Context) (struct{}, error) {
		return struct{}{}, e.NATS.FlushWithContext(ctx)
	})
}

// serve gets one request at a time, so it commits on a goroutine that the
// gate owns. That one replies by itself: a [micro.Request] is not safe to use
// once its handler has returned.
func (e *Endpoint) serve(req micro.Request) {
	const operation = "NATS invalidate"
	began, reply := time.Now(), req.Reply()
	namespace := strings.Split(req.Subject(), ".")[1]
	request, err := bus.ParseRequest(req.Data())
	if err = cmp.Or(limits.CheckNamespace(namespace), err); err == nil {
		err = e.Requests.Enter()
	}
	if err != nil {
		p := problem.Of(err, e.RequestTimeout)
		e.replied(reply, p, req.Error(strconv.Itoa(p.Status), headerSafe(p.Detail), api.Marshal(p)))
		e.Metrics.Answered(operation, p.Status, began, err)
		return
	}
	parent := req.Headers().Get("traceparent")
	go func() {
		defer e.Requests.Leave()
		ctx, cancel := context.WithTimeout(traceparent.With(context.Background(), parent), e.RequestTimeout)
		defer cancel()
		out, err := e.Namespaces.Invalidate(ctx, namespace, request)
		msg, status := &nats.Msg{Subject: reply, Data: api.Marshal(out)}, http.StatusOK
		var p *api.Problem
		if err != nil {
			p = problem.Of(err, e.RequestTimeout)
			msg.Data, status = api.Marshal(p), p.Status
			msg.Header = nats.Header{micro.ErrorHeader: {headerSafe(p.Detail)}, micro.ErrorCodeHeader: {strconv.Itoa(p.Status)}}
		}
		e.replied(reply, p, e.NATS.PublishMsg(msg))
		e.Metrics.Answered(operation, status, began, err)
	}()
}

// replied logs a failure that its sender will never hear of.
func (e *Endpoint) replied(reply string, p *api.Problem, sendErr error) {
	if p != nil && (reply == "" || sendErr != nil) {
		e.Logger.Warn("a request on NATS failed, and its sender was not told", "error", p.Detail)
	}
}

// headerSafe puts text on one line. Details may quote a request.
func headerSafe(text string) string { return strings.Join(strings.Fields(text), " ") }
