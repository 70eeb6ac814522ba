package services

import (
	"fmt"
	"net/http"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/l2"
)

func (s *Server) inspectKey(c *call) error {
	key := c.query.Get("key")
	if err := limits.CheckKey(key); err != nil {
		return err
	}
	ns, err := s.namespaces.forRead(c.ctx, c.namespace)
	if err != nil {
		return err
	}
	read, err := ns.in.Read(c.ctx, key)
	if err != nil {
		return err
	}
	return writeJSON(c, http.StatusOK, ns.inspect(key, &read))
}

func (ns *namespace) inspect(key string, read *instance.Read) api.Inspection {
	out := api.Inspection{Key: key, Partition: read.Head.Partition, Culprit: read.Culprit}
	if read.State != l2.Missing && read.State != l2.Unreadable {
		out.Entry = new(ns.describe(key, len(read.Entry.Value), &read.Entry))
	}
	out.State, out.Reason = diagnose(key, read, out.Entry)
	return out
}

func diagnose(key string, read *instance.Read, e *api.Entry) (state, reason string) {
	switch read.State {
	case l2.Missing:
		return "missing", "Redis holds nothing for this key: it was never stored, was invalidated by key, expired or was evicted."
	case l2.Unreadable:
		return "unreadable", "The entry is damaged, or in a newer format."
	case l2.OtherEpoch:
		return "other-epoch", "The entry is from an earlier epoch: Redis has since restarted, failed over or evicted the partition's head."
	case l2.NamespaceCleared:
		return "namespace-cleared", "The namespace was cleared after the entry was written."
	case l2.CacheCleared:
		cache, _ := coherence.SplitKey(key)
		return "cache-cleared", fmt.Sprintf("The cache %q was cleared after the entry was written, or Redis evicted its stamp.", cache)
	case l2.TagInvalidated:
		return "tag-invalidated", fmt.Sprintf("The tag %q was invalidated after the entry was written, or Redis evicted its stamp.", read.Culprit)
	}
	switch {
	case read.Doubted:
		return "pending", "An invalidation of the key or one of its tags awaits its commit."
	case read.Entry.Expired:
		return "stale", "A soft invalidation expired the entry. It is served only to those who accept stale values."
	case e.Stale:
		return "stale", "The entry is past its TTL. It is served only to those who accept stale values."
	case e.Absent:
		return "absent", "A loader found no such key at the source, and that answer is cached."
	}
	return "live", "The entry is fresh, and nothing has invalidated it."
}
