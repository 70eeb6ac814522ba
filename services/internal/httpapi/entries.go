package httpapi

import (
	"cmp"
	"errors"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/follow"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/l2"
	"github.com/knell/knell/services/internal/problem"
	"github.com/knell/knell/services/internal/store"
)

func (s *Server) getEntry(c *call) error {
	h := c.r.Header
	want, err := store.ParseConditions(header(h, "If-Match"), header(h, "If-None-Match"))
	if err := cmp.Or(limits.CheckKey(c.rest), checkHeaders(h), checkDestination(c.r), err); err != nil {
		return err
	}
	terms, err := readTerms(c)
	if err != nil {
		return err
	}
	look, err := s.reader(c, terms)
	if err != nil {
		return err
	}
	found, err := look(c.rest)
	if err != nil {
		return err
	}
	if found.Fill != "" {
		c.Header().Set(api.HeaderFill, found.Fill)
	}
	if found.Miss != nil {
		return found.Miss
	}
	setEntryHeaders(c.Header(), found.Entry)
	if err := (store.Conditions{Match: want.Match}).Check(found.Entry.Version); err != nil {
		return err
	}
	if want.Unchanged(found.Entry.Version) {
		c.WriteHeader(http.StatusNotModified)
		return nil
	}
	// With the sandbox that every answer has, this keeps a value from running as a page.
	c.Header().Set("Content-Disposition", "attachment")
	writeBody(c, http.StatusOK, cmp.Or(found.Entry.ContentType, "application/octet-stream"), found.Value)
	return nil
}

func readTerms(c *call) (terms api.ReadTerms, err error) {
	if c.query.Has("stale") {
		if terms.Stale, err = strconv.ParseBool(c.query.Get("stale")); err != nil {
			return terms, limits.Invalidf("stale %.40q: want true or false", c.query.Get("stale"))
		}
	}
	if terms.Follow = c.query.Get("follow"); c.query.Has("follow") {
		err = limits.CheckSource(terms.Follow)
	}
	maxLag, badLag := c.number("max_lag_ms", 0, 1, math.MaxInt32)
	terms.MaxLagMillis = int32(maxLag)
	return terms, cmp.Or(err, badLag)
}

// checkDestination refuses a value to a browser that would run or embed it. The
// dashboard trusts scripts of its own origin, and a value must never be one.
func checkDestination(r *http.Request) error {
	switch dest := r.Header.Get("Sec-Fetch-Dest"); dest {
	case "", "empty", "document":
		return nil
	default:
		return problem.New(api.CodeCrossOrigin, "a stored value cannot be loaded as a page's %.20s", dest)
	}
}

func (s *Server) putEntry(c *call) error {
	h := c.r.Header
	if err := checkHeaders(h, api.HeaderTags, api.HeaderTTL, api.HeaderFill); err != nil {
		return err
	}
	record := &l2.Record{ContentType: h.Get("Content-Type"), TTL: s.DefaultTTL}
	var err error
	if tags := header(h, api.HeaderTags); tags != nil {
		record.Tags, err = parseTags(*tags)
	}
	if ttl := header(h, api.HeaderTTL); ttl != nil && err == nil {
		record.TTL, err = parseTTL(*ttl)
	}
	if err != nil {
		return err
	}
	ch, err := store.Draft{
		Key: c.rest, Record: record, Fill: header(h, api.HeaderFill), IfMatch: header(h, "If-Match"), IfNoneMatch: header(h, "If-None-Match"),
	}.Check(c.namespace)
	if err != nil {
		return err
	}
	c.starts = s.Namespaces.BeginWrites(c.ctx, c.namespace)
	if record.Value, err = c.body("value", s.MaxValueBytes); err != nil {
		return err
	}
	return s.change(c, &ch)
}

func (s *Server) deleteEntry(c *call) error {
	h := c.r.Header
	ch, err := store.Draft{Key: c.rest, IfMatch: header(h, "If-Match"), IfNoneMatch: header(h, "If-None-Match")}.Check(c.namespace)
	if err := cmp.Or(err, checkHeaders(h)); err != nil {
		return err
	}
	if c.r.ContentLength > 0 {
		return limits.Invalidf("request: DELETE takes no body; POST keys and tags to /v1/%s/invalidate", c.namespace)
	}
	return s.change(c, &ch)
}

func (s *Server) change(c *call, ch *store.Change) error {
	ns, created, err := s.Namespaces.ForWrite(c.ctx, c.namespace)
	if err != nil {
		return err
	}
	out, err := ns.Apply(c.ctx, ch, c.starts)
	if err != nil {
		return err
	}
	if out.NamespaceCreated = created; out.Version != "" {
		c.Header().Set("ETag", `"`+out.Version+`"`)
	}
	return writeJSON(c, changeStatus(ch, out), out)
}

// reader returns a function that looks keys up. In a namespace that does not
// exist yet, every key is a miss that can be filled.
func (s *Server) reader(c *call, terms api.ReadTerms) (func(key string) (store.Lookup, error), error) {
	maxLag, err := maxLagOf(terms)
	if err != nil {
		return nil, err
	}
	ns, err := s.Namespaces.ForRead(c.ctx, c.namespace)
	if p, ok := errors.AsType[*api.Problem](err); ok && p.Code == api.CodeNoNamespace {
		return func(key string) (store.Lookup, error) {
			return store.Lookup{Miss: p, Fill: store.FillToken(c.namespace, key, keyspace.Claim{})}, nil
		}, nil
	}
	var bound follow.Bound
	if err == nil && terms.Follow != "" {
		bound, err = ns.Instance.FollowBriefly(terms.Follow, maxLag)
	}
	return func(key string) (store.Lookup, error) { return ns.Lookup(c.ctx, key, terms.Stale, bound) }, err
}

func maxLagOf(terms api.ReadTerms) (time.Duration, error) {
	maxLag := cmp.Or(time.Duration(terms.MaxLagMillis)*time.Millisecond, follow.DefaultMaxLag)
	switch {
	case terms.Follow != "":
		return maxLag, follow.Check(terms.Follow, maxLag)
	case terms.MaxLagMillis != 0:
		return 0, limits.Invalidf("max_lag_ms: it needs follow, which names the source")
	}
	return 0, nil
}

func (s *Server) inspectKey(c *call) error {
	key := c.query.Get("key")
	if err := limits.CheckKey(key); err != nil {
		return err
	}
	ns, err := s.Namespaces.ForRead(c.ctx, c.namespace)
	if err != nil {
		return err
	}
	out, err := ns.Inspect(c.ctx, key)
	if err != nil {
		return err
	}
	return writeJSON(c, http.StatusOK, out)
}

// changeStatus is 202 for a change that did less than it was asked to, so far.
func changeStatus(ch *store.Change, w api.Written) int {
	if ch.Record != nil && w.Status != api.Stored {
		return http.StatusAccepted
	}
	return invalidationStatus(w.Status)
}
