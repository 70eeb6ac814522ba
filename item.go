package knell

import (
	"fmt"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/engine"
)

// Item is a value, with where it came from.
type Item[V any] struct {
	Value   V
	Tier    Tier
	Version Version
	// Stale is set for a value that is past its TTL or was expired.
	Stale bool
	// TTL is how long the value stays fresh. It is negative for a stale one.
	TTL time.Duration
}

func itemOf[V any](i engine.Item[V], err error) (Item[V], error) {
	return Item[V]{Value: i.Value, Tier: Tier(i.Tier), Version: Version{i.Version}, Stale: i.Stale, TTL: i.TTL}, err
}

// Tier says what answered a read.
type Tier uint8

// The two tiers, and the loader behind them.
const (
	FromL1 Tier = iota + 1
	FromL2
	FromLoader
)

// String returns "l1", "l2" or "loader".
func (t Tier) String() string {
	switch t {
	case FromL1:
		return "l1"
	case FromL2:
		return "l2"
	case FromLoader:
		return "loader"
	}
	return "none"
}

// Version identifies one write of an entry, for [Cache.CompareAndSet]. Versions
// compare with ==. The zero Version stands for no value.
type Version struct{ v coherence.Version }

// String returns the version as it appears in an HTTP ETag.
func (v Version) String() string { return fmt.Sprintf("%v-%d", v.v.Epoch, v.v.Write) }
