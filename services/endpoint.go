package services

import (
	"cmp"
	"context"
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
	"github.com/knell/knell/internal/traceparent"
)

// startEndpoint answers invalidations over NATS, whose permissions say who may ask.
func (s *Server) startEndpoint() (err error) {
	s.endpoint, err = micro.AddService(s.cfg.NATS, micro.Config{
		Name: "knell", Version: "1.0.0", QueueGroup: "knell",
		Description: "Cache invalidation with confirmation",
		Metadata:    map[string]string{"knell.version": s.cfg.Version},
		ErrorHandler: func(_ micro.Service, err *micro.NATSError) {
			s.cfg.Logger.Warn("NATS endpoint", "error", err)
		},
	})
	if err != nil {
		return err
	}
	// A server with a list leaves other namespaces to the servers that have them.
	served := s.cfg.Namespaces
	if len(served) == 0 {
		served = []string{"*"}
	}
	for _, name := range served {
		if err := s.endpoint.AddEndpoint("invalidate", micro.HandlerFunc(s.serveNATS), micro.WithEndpointSubject(api.InvalidateSubject(name))); err != nil {
			return err
		}
	}
	s.flushNATS()
	return nil
}

func (s *Server) stopEndpoint() {
	if s.endpoint != nil {
		// It fails only if the connection is closed or stuck, and then nothing arrives.
		_ = batch.Run(context.Background(), s.cfg.Timeout, func(context.Context) error { return s.endpoint.Stop() })
		s.flushNATS()
	}
}

// flushNATS waits until the server has what was sent, if it is there to answer.
func (s *Server) flushNATS() {
	_, _ = askNATS(context.Background(), &s.cfg, func(ctx context.Context) (struct{}, error) {
		return struct{}{}, s.cfg.NATS.FlushWithContext(ctx)
	})
}

// serveNATS gets one request at a time, so it commits on a goroutine that the
// gate owns. That one replies by itself: a [micro.Request] is not safe to use
// once its handler has returned.
func (s *Server) serveNATS(req micro.Request) {
	const operation = "NATS invalidate"
	began, reply := time.Now(), req.Reply()
	namespace := strings.Split(req.Subject(), ".")[1]
	request, err := bus.ParseRequest(req.Data())
	if err = cmp.Or(limits.CheckNamespace(namespace), err); err == nil {
		err = s.requests.enter()
	}
	if err != nil {
		p := s.explain(err)
		s.replied(reply, p, req.Error(strconv.Itoa(p.Status), headerSafe(p.Detail), marshal(p)))
		s.answered(operation, p.Status, began, err)
		return
	}
	parent := req.Headers().Get("traceparent")
	go func() {
		defer s.requests.leave()
		ctx, cancel := context.WithTimeout(traceparent.With(context.Background(), parent), s.cfg.Limits.RequestTimeout)
		defer cancel()
		out, err := s.invalidate(ctx, namespace, request)
		msg, status := &nats.Msg{Subject: reply, Data: marshal(out)}, http.StatusOK
		var p *api.Problem
		if err != nil {
			p = s.explain(err)
			msg.Data, status = marshal(p), p.Status
			msg.Header = nats.Header{micro.ErrorHeader: {headerSafe(p.Detail)}, micro.ErrorCodeHeader: {strconv.Itoa(p.Status)}}
		}
		s.replied(reply, p, s.cfg.NATS.PublishMsg(msg))
		s.answered(operation, status, began, err)
	}()
}

// replied logs a failure that its sender will never hear of.
func (s *Server) replied(reply string, p *api.Problem, sendErr error) {
	if p != nil && (reply == "" || sendErr != nil) {
		s.cfg.Logger.Warn("a request on NATS failed, and its sender was not told", "error", p.Detail)
	}
}

// headerSafe puts text on one line. Details may quote a request.
func headerSafe(text string) string { return strings.Join(strings.Fields(text), " ") }
