package httpapi

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"golang.org/x/sync/errgroup"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/l2"
	"github.com/knell/knell/services/internal/problem"
	"github.com/knell/knell/services/internal/store"
)

const (
	maxBatchItems = 1000
	// batchWidth items run at once, and so share round trips to Redis.
	batchWidth = 16
)

// maxBatchBytes leaves room for the largest value in base64.
func (s *Server) maxBatchBytes() int { return max(2*s.MaxValueBytes, bus.MaxRequestBytes) }

func readBatch[T any](c *call, limit int) (out T, err error) {
	if err := checkHeaders(c.r.Header); err != nil {
		return out, err
	}
	body, err := c.body("request", limit)
	if err != nil {
		return out, err
	}
	return decodeJSON[T](body)
}

func checkBatchSize(field string, n int) error {
	switch {
	case n == 0:
		return limits.Invalidf("request: it has no %s", field)
	case n > maxBatchItems:
		return problem.New(api.CodeTooLarge, "the request has %d %s, over the limit of %d", n, field, maxBatchItems)
	}
	return nil
}

func (s *Server) batchGet(c *call) error {
	request, err := readBatch[api.BatchGet](c, s.maxBatchBytes())
	if err == nil {
		err = checkBatchSize("keys", len(request.Keys))
	}
	if err != nil {
		return err
	}
	for i, key := range request.Keys {
		if err := limits.CheckKey(key); err != nil {
			return fmt.Errorf("keys[%d]: %w", i, err)
		}
	}
	look, err := s.reader(c, request.ReadTerms)
	if err != nil {
		return err
	}
	limit := int64(s.maxBatchBytes())
	full := problem.New(api.CodeTooLarge, "the answer has reached the limit of %d bytes of values; ask for this key again", limit)
	var used atomic.Int64
	return s.runBatch(c, request.Keys, false, func(_ int, r *api.Result) error {
		if used.Load() >= limit {
			return full
		}
		found, err := look(r.Key)
		if r.Fill = found.Fill; err != nil {
			return err
		}
		if found.Miss != nil {
			r.Status, r.Problem = found.Miss.Status, found.Miss
			return nil
		}
		if size := int64(len(found.Value)); used.Add(size)-size >= limit {
			return full
		}
		r.Status, r.Entry, r.Value = http.StatusOK, found.Entry, encodeValue(found.Value)
		return nil
	})
}

func encodeValue(value []byte) api.Value {
	if utf8.Valid(value) {
		return api.Value{Text: new(string(value))}
	}
	return api.Value{Base64: new(base64.StdEncoding.EncodeToString(value))}
}

func (s *Server) batchPut(c *call) error {
	c.starts = s.Namespaces.BeginWrites(c.ctx, c.namespace)
	request, err := readBatch[api.BatchPut](c, s.maxBatchBytes())
	if err != nil {
		return err
	}
	return s.batchChange(c, len(request.Entries), func(i int) (store.Draft, error) { return s.draftOf(&request.Entries[i]) })
}

func (s *Server) draftOf(p *api.Put) (d store.Draft, err error) {
	record := &l2.Record{ContentType: p.ContentType, Tags: p.Tags, TTL: s.DefaultTTL}
	switch {
	case (p.Text == nil) == (p.Base64 == nil):
		return d, limits.Invalidf("entry: it needs either value or value_base64")
	case p.Text != nil:
		record.Value = []byte(*p.Text)
	default:
		if record.Value, err = base64.StdEncoding.DecodeString(*p.Base64); err != nil {
			return d, limits.Invalidf("value_base64: %v", err)
		}
	}
	if len(record.Value) > s.MaxValueBytes {
		return d, problem.New(api.CodeTooLarge, "the value has %d bytes, over the limit of %d", len(record.Value), s.MaxValueBytes)
	}
	if p.TTLMillis != nil {
		record.TTL = time.Duration(min(max(*p.TTLMillis, 0), 2*store.MaxTTL.Milliseconds())) * time.Millisecond
	}
	return store.Draft{Key: p.Key, Record: record, Fill: p.Fill, IfMatch: p.IfMatch, IfNoneMatch: p.IfNoneMatch}, nil
}

func (s *Server) batchDelete(c *call) error {
	request, err := readBatch[api.BatchDelete](c, s.maxBatchBytes())
	if err != nil {
		return err
	}
	return s.batchChange(c, len(request.Entries), func(i int) (store.Draft, error) {
		return store.Draft{Key: request.Entries[i].Key, IfMatch: request.Entries[i].IfMatch}, nil
	})
}

// batchChange checks every item before it applies any, so a 400 changes nothing.
func (s *Server) batchChange(c *call, n int, item func(int) (store.Draft, error)) error {
	if err := checkBatchSize("entries", n); err != nil {
		return err
	}
	changes, keys, first := make([]store.Change, n), make([]string, n), make(map[string]int, n)
	for i := range changes {
		d, err := item(i)
		if err == nil {
			changes[i], err = d.Check(c.namespace)
		}
		if j, again := first[d.Key]; err == nil && again && (d.Record != nil || d.IfMatch != nil || changes[j].Conditional()) {
			err = limits.Invalidf("key %.40q: entries[%d] has it too, and a batch has no order", d.Key, j)
		}
		if err != nil {
			return fmt.Errorf("entries[%d]: %w", i, err)
		}
		keys[i], first[d.Key] = d.Key, i
	}
	ns, created, err := s.Namespaces.ForWrite(c.ctx, c.namespace)
	if err != nil {
		return err
	}
	return s.runBatch(c, keys, created, func(i int, r *api.Result) error {
		w, err := ns.Apply(c.ctx, &changes[i], c.starts)
		if err == nil {
			r.Status, r.Outcome, r.Version = changeStatus(&changes[i], w), w.Status, w.Version
		}
		return err
	})
}

// runBatch gives each key its own result: one failure does not stop the others.
func (s *Server) runBatch(c *call, keys []string, created bool, run func(int, *api.Result) error) error {
	out := api.Batch{Results: make([]api.Result, len(keys)), NamespaceCreated: created}
	var failed atomic.Int64
	var group errgroup.Group
	group.SetLimit(batchWidth)
	for i, key := range keys {
		group.Go(func() error {
			r := &out.Results[i]
			r.Key = key
			if err := run(i, r); err != nil {
				r.Problem = problem.Of(err, s.RequestTimeout)
				r.Status = r.Problem.Status
				failed.Add(1)
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	switch out.Failed = int(failed.Load()); {
	case out.Failed > 0:
		return writeJSON(c, http.StatusMultiStatus, out)
	case slices.ContainsFunc(out.Results, func(r api.Result) bool { return r.Status == http.StatusAccepted }):
		return writeJSON(c, http.StatusAccepted, out)
	}
	return writeJSON(c, http.StatusOK, out)
}
