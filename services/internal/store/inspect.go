package store

import (
	"context"
	"fmt"
	"slices"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/l2"
)

// Inspect says what Redis holds for a key, and why that is served or not.
func (s *Store) Inspect(ctx context.Context, key string) (api.Inspection, error) {
	read, err := s.Instance.Read(ctx, key)
	if err != nil {
		return api.Inspection{}, err
	}
	out := s.inspect(key, &read)
	if out.Entry != nil {
		out.Inputs = listInputs(read.Derivation().Inputs)
	}
	return out, nil
}

// listInputs names each input once, though a tag or a cache may be in several partitions.
func listInputs(byPartition []keyspace.Inputs) *api.Inputs {
	if len(byPartition) == 0 {
		return nil
	}
	var all api.Inputs
	for _, in := range byPartition {
		all.Keys, all.Tags, all.Caches = append(all.Keys, in.Keys...), append(all.Tags, in.Tags...), append(all.Caches, in.Caches...)
	}
	for _, names := range []*[]string{&all.Keys, &all.Tags, &all.Caches} {
		slices.Sort(*names)
		*names = slices.Compact(*names)
	}
	return &all
}

func (s *Store) inspect(key string, read *instance.Read) api.Inspection {
	out := api.Inspection{Key: key, Partition: read.Head.Partition, Culprit: read.Tag}
	if read.State != l2.Missing && read.State != l2.Unreadable {
		out.Entry = new(s.Describe(key, len(read.Entry.Value), &read.Entry))
	}
	if read.Input.Kind != "" {
		out.Input = &api.Input{Kind: string(read.Input.Kind), Name: read.Input.Text}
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
		return "tag-invalidated", fmt.Sprintf("The tag %q was invalidated after the entry was written, or Redis evicted its stamp.", read.Tag)
	case l2.InputInvalidated:
		return "input-invalidated", inputDeath(read.Input)
	}
	switch {
	case read.AwaitsCommit:
		return "pending", "An invalidation of the key or one of its tags awaits its commit."
	case read.State == l2.Unchecked:
		return "unchecked", "The entry's inputs cannot be checked now: one is out of reach, or its invalidation awaits a commit, or the follower of its source is behind."
	case read.Input.Kind != "":
		return "stale", fmt.Sprintf("A soft invalidation expired the %s %q, an input of the entry. It is served only to those who accept stale values.", read.Input.Kind, read.Input.Text)
	case read.Entry.Expired:
		return "stale", "A soft invalidation expired the entry. It is served only to those who accept stale values."
	case e.Stale && read.Entry.Fresh == read.Derivation().Fresh:
		return "stale", "An input of the entry is past its TTL. It is served only to those who accept stale values."
	case e.Stale:
		return "stale", "The entry is past its TTL. It is served only to those who accept stale values."
	case e.Absent:
		return "absent", "A loader found no such key at the source, and that answer is cached."
	}
	return "live", "The entry is fresh, and nothing has invalidated it."
}

func inputDeath(input keyspace.Name) string {
	switch input.Kind {
	case keyspace.NewEpoch:
		return "An input is from an earlier epoch: Redis has since restarted, failed over or evicted the head of its partition."
	case keyspace.Cleared:
		return "The namespace was cleared after an input was read."
	case keyspace.Unstamped:
		return "An input may have changed: an instance of the first release has invalidated something since, or Redis evicted the record that rules this out."
	case keyspace.CacheName:
		return fmt.Sprintf("The cache %q, which holds an input, was cleared after the input was read, or Redis evicted its stamp.", input.Text)
	case keyspace.TagName:
		return fmt.Sprintf("The tag %q, which an input carries, was invalidated after the input was read, or Redis evicted its stamp.", input.Text)
	default:
		return fmt.Sprintf("The input %q was invalidated or set after it was read, or Redis evicted its stamp.", input.Text)
	}
}
