package services

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/knell/knell/internal/follow"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/compress"
	"github.com/knell/knell/l2"
)

// lookup is what a read of one key tells a client.
type lookup struct {
	// Either entry and value, or miss, are set.
	entry *api.Entry
	value []byte
	miss  *api.Problem
	// fill is set unless the value is fresh.
	fill string
}

func versionText(v coherence.Version) string { return fmt.Sprintf("%v-%d", v.Epoch, v.Write) }

// reader returns a function that looks keys up. In a namespace that does not
// exist yet, every key is a miss that can be filled.
func (s *Server) reader(c *call, terms api.ReadTerms) (func(key string) (lookup, error), error) {
	maxLag, err := maxLagOf(terms)
	if err != nil {
		return nil, err
	}
	ns, err := s.namespaces.forRead(c.ctx, c.namespace)
	if p, ok := errors.AsType[*api.Problem](err); ok && p.Code == api.CodeNoNamespace {
		return func(key string) (lookup, error) {
			return lookup{miss: p, fill: fillToken(c.namespace, key, l2.Claim{})}, nil
		}, nil
	}
	var bound follow.Bound
	if err == nil && terms.Follow != "" {
		bound, err = ns.in.FollowBriefly(terms.Follow, maxLag)
	}
	return func(key string) (lookup, error) { return ns.lookup(c.ctx, key, terms.Stale, bound) }, err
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

func (ns *namespace) lookup(ctx context.Context, key string, stale bool, bound follow.Bound) (lookup, error) {
	within := ns.in.Within(ctx, new(instance.Patience), bound)
	read, err := ns.in.Read(ctx, key)
	if err != nil {
		return lookup{}, err
	}
	var out lookup
	found, e := ns.inspect(key, &read), read.Live()
	switch {
	case !within:
		out.miss = problemf(api.CodeMiss, "No follower of the source %q is within %v of its commits.", bound.Name, bound.MaxLag)
		ns.misses.Add(1)
	case e == nil, found.Entry.Stale && (!stale || e.Absent):
		out.miss = problemf(api.CodeMiss, "%s", found.Reason)
		ns.misses.Add(1)
	case e.Absent:
		out.miss = problemf(api.CodeAbsent, "%s", found.Reason)
		ns.hits.Add(1)
	default:
		if out.value, err = ns.valueOf(e); err != nil {
			return lookup{}, err
		}
		out.entry = found.Entry
		ns.hits.Add(1)
	}
	if out.entry == nil || out.entry.Stale {
		out.fill = fillToken(ns.name, key, read.Head.Claim())
	}
	return out, nil
}

func (ns *namespace) valueOf(e *l2.Entry) ([]byte, error) {
	if !e.Compressed {
		return e.Value, nil
	}
	value, err := compress.Decode(e.Value, ns.cfg.Limits.MaxValueBytes)
	if errors.Is(err, compress.ErrTooLarge) {
		return nil, problemf(api.CodeTooLarge, "the value decompresses to more than the limit of %d bytes", ns.cfg.Limits.MaxValueBytes)
	}
	return value, err
}

func (ns *namespace) describe(key string, size int, e *l2.Entry) api.Entry {
	out := api.Entry{
		Key: key, Version: versionText(e.Version), Size: size, ContentType: e.ContentType, Tags: e.Tags,
		Absent: e.Absent, Typed: e.Fingerprint != 0, Compressed: e.Compressed,
	}
	partition := ns.in.PartitionOf(key)
	if out.Stale = !ns.in.Fresh(partition, e); !out.Stale {
		out.TTLMillis = max(ns.in.Deadline(partition, e.Fresh).Sub(ns.in.Clock.Now()).Milliseconds(), 1)
	}
	return out
}
