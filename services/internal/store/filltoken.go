package store

import (
	"context"
	"fmt"
	"strings"

	"github.com/cespare/xxhash/v2"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/private"
	"github.com/knell/knell/internal/streams"
)

// FillToken carries the claim of a miss to whichever replica gets the PUT. Its
// checksum binds it to one key. That catches mix-ups, not forgery: whoever may
// spend a token may also write without one.
//
// The zero claim stands for a miss in a namespace that did not exist yet.
func FillToken(namespace, key string, c keyspace.Claim) string {
	claim := fmt.Sprintf("%x.%x.%x", uint64(c.Epoch), c.Seq, c.Began)
	return fmt.Sprintf("%s.%016x", claim, xxhash.Sum64String(claim+" "+namespace+" "+key))
}

// ParseFillToken is the inverse of [FillToken].
func ParseFillToken(namespace, key, token string) (c keyspace.Claim, err error) {
	var sum uint64
	_, err = fmt.Sscanf(token, "%x.%x.%x.%x", (*uint64)(&c.Epoch), &c.Seq, &c.Began, &sum)
	if err != nil || token != FillToken(namespace, key, c) || max(c.Seq, c.Began) > coherence.MaxSeq {
		return keyspace.Claim{}, limits.Invalidf("fill token %.80q: it is not from a miss of this key in this namespace", token)
	}
	return c, nil
}

// maxInfancy is how many messages a stream may have for [Store.firstClaim].
const maxInfancy = 128

// firstClaim returns the claim of a load that began before the namespace did:
// the very start of the epoch. Tombstones then speak for the whole of the load,
// but only if there was no earlier epoch, so the stream must be whole and show
// none. Otherwise it returns the zero claim, which matches no head.
func (s *Store) firstClaim(ctx context.Context, key string) (keyspace.Claim, error) {
	read, err := s.Instance.Read(ctx, key)
	if err != nil || private.Of(read).Replaced() != 0 {
		return keyspace.Claim{}, err
	}
	stream, err := s.Stream.Open(ctx)
	if err != nil {
		return keyspace.Claim{}, err
	}
	state := stream.CachedInfo().State
	if state.LastSeq > maxInfancy || state.Msgs != state.LastSeq {
		return keyspace.Claim{}, nil
	}
	for seq := uint64(1); seq <= state.LastSeq; seq++ {
		msg, err := streams.Ask(ctx, s.Stream.JS.Conn(), s.Stream.Timeout, func(ctx context.Context) (*jetstream.RawStreamMsg, error) { return stream.GetMsg(ctx, seq) })
		if err != nil {
			return keyspace.Claim{}, err
		}
		if !strings.HasPrefix(msg.Subject, "knell."+s.Name+".") {
			continue
		}
		// A request, which does not parse, may have been committed in any epoch.
		e, err := bus.ParseEvent(msg.Data)
		if err != nil || (e.Marker == "" && e.Partition == read.Head.Partition && (e.Epoch != read.Head.Epoch || e.Retired != 0)) {
			return keyspace.Claim{}, nil
		}
	}
	return keyspace.Claim{Position: coherence.Position{Partition: read.Head.Partition, Epoch: read.Head.Epoch}}, nil
}
