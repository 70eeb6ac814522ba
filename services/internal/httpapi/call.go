package httpapi

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/traceparent"
	"github.com/knell/knell/services/internal/access"
	"github.com/knell/knell/services/internal/problem"
)

// writeGrace is how long after a request's deadline its answer may still be sent.
const writeGrace = 5 * time.Second

// call is one HTTP request, and the writer of its answer.
type call struct {
	http.ResponseWriter
	pathValues
	ctx    context.Context
	r      *http.Request
	query  url.Values
	grants access.Grants
	status int
	// starts is set once a request that stores values has begun, if its namespace was open.
	starts []instance.Start
}

func (c *call) WriteHeader(status int) {
	c.status = status
	c.ResponseWriter.WriteHeader(status)
}

// Unwrap serves [http.ResponseController].
func (c *call) Unwrap() http.ResponseWriter { return c.ResponseWriter }

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	began := time.Now()
	deadline := began.Add(s.RequestTimeout)
	c := &call{ResponseWriter: w, r: r, ctx: r.Context()}
	h := w.Header()
	// Only the dashboard's page loosens these.
	h.Set("Content-Security-Policy", "sandbox; default-src 'none'; frame-ancestors 'none'")
	h.Set("Cache-Control", "no-store")
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
	h.Set("X-Content-Type-Options", "nosniff")

	// A writer with no deadlines is the business of whoever wrapped it.
	control := http.NewResponseController(w)
	_ = control.SetWriteDeadline(deadline.Add(writeGrace))
	if r.ContentLength != 0 {
		_ = control.SetReadDeadline(deadline)
		if r.ProtoMajor == 1 {
			// Else net/http waits for the body before it sends a refusal. Reading the body undoes this.
			h.Set("Connection", "close")
		}
	}

	operation := "unknown"
	rt, values, err := findRoute(w, r)
	if err == nil {
		operation, c.pathValues = rt.method+" "+rt.pattern, values
		err = s.dispatch(c, rt, deadline)
	}
	if err != nil {
		writeProblem(c, problem.Of(err, s.RequestTimeout))
	}
	s.Metrics.Answered(operation, c.status, began, err)
}

func (s *Server) dispatch(c *call, rt *route, deadline time.Time) error {
	if rt.kind != probe {
		if err := s.Hosts.Check(c.r); err != nil {
			return err
		}
	}
	if rt.kind == probe || rt.kind == page {
		return rt.handle(s, c)
	}
	if err := access.CheckOrigin(c.r); err != nil {
		return err
	}
	admission := s.Streams
	limited, cancel := context.WithDeadline(traceparent.With(c.ctx, c.r.Header.Get("Traceparent")), deadline)
	defer cancel()
	if rt.kind == bounded {
		admission, c.ctx = s.Requests, limited
	}
	if err := admission.Enter(); err != nil {
		return err
	}
	defer admission.Leave()

	var err error
	if c.grants, err = s.Authenticate(c.r.WithContext(limited)); err != nil {
		return err
	}
	scope := access.AnyNamespace
	if c.namespace != "" {
		if err := limits.CheckNamespace(c.namespace); err != nil {
			return err
		}
		scope = c.namespace
	}
	if err := c.grants.Require(scope, rt.need); err != nil {
		return err
	}
	if c.query, err = parseQuery(c.r.URL.RawQuery, rt); err != nil {
		return err
	}
	return rt.handle(s, c)
}

func parseQuery(raw string, rt *route) (url.Values, error) {
	query, err := url.ParseQuery(raw)
	if err != nil {
		return nil, limits.Invalidf("query: %v", err)
	}
	for name, values := range query {
		switch known := strings.Fields(rt.query); {
		case len(values) > 1:
			return nil, limits.Invalidf("query: parameter %.40q appears twice", name)
		case slices.Contains(known, name):
		case rt.pattern == entryPattern:
			return nil, limits.Invalidf("query: unknown parameter %.40q; write a ? in a key as %%3F", name)
		case len(known) == 0:
			return nil, limits.Invalidf("query: unknown parameter %.40q; this path takes none", name)
		default:
			return nil, limits.Invalidf("query: unknown parameter %.40q; the parameters are %s", name, strings.Join(known, ", "))
		}
	}
	return query, nil
}

// number reads a query parameter.
func (c *call) number(name string, fallback, least, most int) (int, error) {
	if !c.query.Has(name) {
		return fallback, nil
	}
	n, err := strconv.Atoi(c.query.Get(name))
	if err != nil || n < least || n > most {
		return 0, limits.Invalidf("%s %.40q: want a whole number from %d to %d", name, c.query.Get(name), least, most)
	}
	return n, nil
}

// body reads the whole body. what names it in errors.
func (c *call) body(what string, limit int) ([]byte, error) {
	if encoding := c.r.Header.Get("Content-Encoding"); encoding != "" && !strings.EqualFold(encoding, "identity") {
		return nil, problem.New(api.CodeEncoding, "Content-Encoding %.40q is not supported; send the %s as it is", encoding, what)
	}
	if c.r.ContentLength > int64(limit) {
		return nil, problem.New(api.CodeTooLarge, "the %s has %d bytes, over the limit of %d", what, c.r.ContentLength, limit)
	}
	data, err := io.ReadAll(io.LimitReader(c.r.Body, int64(limit)+1))
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, problem.New(api.CodeTimeout, "only %d bytes of the %s came, and nothing was changed", len(data), what)
	case err != nil:
		return nil, limits.Invalidf("%s: it broke off after %d bytes: %v", what, len(data), err)
	case len(data) > limit:
		return nil, problem.New(api.CodeTooLarge, "the %s is over the limit of %d bytes", what, limit)
	}
	c.Header().Del("Connection")
	return data, nil
}
