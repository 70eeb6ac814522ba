package keyspace

import (
	"encoding/binary"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"github.com/knell/knell/coherence"
)

// Partition names the keys of one hash slot.
type Partition struct {
	Index  int
	prefix string
	// shared are the keys that every script gets first. The last is scratch.
	shared []string
	traits func() Traits
	// server is the replication id in its last renewal.
	server atomic.Pointer[string]
}

const keyPrefix = "knell:{"

func namespacePrefix(namespace string) string { return keyPrefix + namespace + ":" }

func newPartition(namespace string, index int, traits func() Traits) *Partition {
	p := &Partition{Index: index, traits: traits, prefix: namespacePrefix(namespace) + strconv.Itoa(index) + "}:"}
	for _, name := range []string{"head", "tombstones", "log", "leases", "ops", "trash", "progress", "scratch"} {
		p.shared = append(p.shared, p.prefix+name)
	}
	return p
}

// Head returns the key of the head.
func (p *Partition) Head() string { return p.shared[0] }

// Log returns the key of the log.
func (p *Partition) Log() string { return p.shared[2] }

// Entry returns the key of an entry.
func (p *Partition) Entry(key string) string { return p.prefix + "e:" + p.escape(key) }

// CacheStamp returns the key of a cache's stamp.
func (p *Partition) CacheStamp(cache string) string { return p.prefix + "c:" + p.escape(cache) }

func (p *Partition) scratch() string            { return p.shared[len(p.shared)-1] }
func (p *Partition) ops() string                { return p.shared[4] }
func (p *Partition) lock(key string) string     { return p.prefix + "l:" + p.escape(key) }
func (p *Partition) stamp(tag string) string    { return p.prefix + "t:" + p.escape(tag) }
func (p *Partition) members(tag string) string  { return p.prefix + "m:" + p.escape(tag) }
func (p *Partition) keyStamp(key string) string { return p.prefix + "k:" + p.escape(key) }
func (p *Partition) stamped() string            { return p.prefix + "stamped" }

// Redis takes the first braces of a key as its hash tag, so those in users' names mean
// nothing. Redis Software takes the last, and there a closing one is stored as a byte
// that no valid name has. Elsewhere that would hide the name from the first release.
const escapedBrace = "\xff"

func (p *Partition) escape(name string) string {
	if p.traits().Escaped {
		return strings.ReplaceAll(name, "}", escapedBrace)
	}
	return name
}

func (p *Partition) stampOf(n Name) string {
	switch n.Kind {
	case KeyName:
		return p.keyStamp(n.Text)
	case CacheName:
		return p.CacheStamp(n.Text)
	default:
		return p.stamp(n.Text)
	}
}

// OwnKeys counts those of a script's keys that are not shared.
func (p *Partition) OwnKeys(keys []string) int { return len(keys) - len(p.shared) }

// Keys returns the shared keys, with room for n more.
func (p *Partition) Keys(n int) []string {
	return append(make([]string, 0, len(p.shared)+n), p.shared...)
}

// EntryKeys returns the keys of a script that writes an entry.
func (p *Partition) EntryKeys(key string, tags []string) []string {
	cache, _ := coherence.SplitKey(key)
	keys := append(p.Keys(3+2*len(tags)), p.lock(key), p.Entry(key), p.CacheStamp(cache))
	return p.AppendTagKeys(keys, tags)
}

// AppendTagKeys adds the stamp and the index of each tag.
func (p *Partition) AppendTagKeys(keys, tags []string) []string {
	for _, tag := range tags {
		keys = append(keys, p.stamp(tag), p.members(tag))
	}
	return keys
}

// AppendKeyStamps adds the last keys of a script that invalidates.
func (p *Partition) AppendKeyStamps(keys []string, invalidated ...string) []string {
	for _, key := range invalidated {
		keys = append(keys, p.keyStamp(key))
	}
	return append(keys, p.stamped())
}

// Tombstones packs the tombstone names of a change: for each, a letter for its
// kind and its 64-bit hash. A collision can only refuse a fill.
func Tombstones(c coherence.Change) []byte {
	packed := make([]byte, 0, 9*c.Len())
	add := func(kind byte, names []string) {
		for _, name := range names {
			packed = binary.BigEndian.AppendUint64(append(packed, kind), xxhash.Sum64String(name))
		}
	}
	add('k', c.Keys)
	add('t', c.Tags)
	add('c', c.Caches)
	return packed
}

// TombstonesOf packs the names by which an entry can be invalidated.
func TombstonesOf(key string, tags []string) []byte {
	cache, _ := coherence.SplitKey(key)
	return Tombstones(coherence.Change{Keys: []string{key}, Tags: tags, Caches: []string{cache}})
}
