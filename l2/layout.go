package l2

import (
	"encoding/binary"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"github.com/knell/knell/coherence"
)

// partition names the keys of one hash slot.
type partition struct {
	index  int
	prefix string
	// shared are the keys that every script gets first. The last is scratch.
	shared []string
	traits func() Traits
	// server is the replication id in its last renewal.
	server atomic.Pointer[string]
}

const keyPrefix = "knell:{"

func namespacePrefix(namespace string) string { return keyPrefix + namespace + ":" }

func newPartition(namespace string, index int, traits func() Traits) *partition {
	p := &partition{index: index, traits: traits, prefix: namespacePrefix(namespace) + strconv.Itoa(index) + "}:"}
	for _, name := range []string{"head", "tombstones", "log", "leases", "ops", "trash", "progress", "scratch"} {
		p.shared = append(p.shared, p.prefix+name)
	}
	return p
}

func (p *partition) head() string                   { return p.shared[0] }
func (p *partition) log() string                    { return p.shared[2] }
func (p *partition) scratch() string                { return p.shared[len(p.shared)-1] }
func (p *partition) ops() string                    { return p.shared[4] }
func (p *partition) entry(key string) string        { return p.prefix + "e:" + p.escape(key) }
func (p *partition) lock(key string) string         { return p.prefix + "l:" + p.escape(key) }
func (p *partition) stamp(tag string) string        { return p.prefix + "t:" + p.escape(tag) }
func (p *partition) members(tag string) string      { return p.prefix + "m:" + p.escape(tag) }
func (p *partition) cacheStamp(cache string) string { return p.prefix + "c:" + p.escape(cache) }
func (p *partition) keyStamp(key string) string     { return p.prefix + "k:" + p.escape(key) }
func (p *partition) stamped() string                { return p.prefix + "stamped" }

// Redis takes the first braces of a key as its hash tag, so those in users' names mean
// nothing. Redis Software takes the last, and there a closing one is stored as a byte
// that no valid name has. Elsewhere that would hide the name from the first release.
const escapedBrace = "\xff"

func (p *partition) escape(name string) string {
	if p.traits().Escaped {
		return strings.ReplaceAll(name, "}", escapedBrace)
	}
	return name
}

func (p *partition) stampOf(n Name) string {
	switch n.Kind {
	case KeyName:
		return p.keyStamp(n.Text)
	case CacheName:
		return p.cacheStamp(n.Text)
	default:
		return p.stamp(n.Text)
	}
}

// keys returns the shared keys, with room for n more.
func (p *partition) keys(n int) []string {
	return append(make([]string, 0, len(p.shared)+n), p.shared...)
}

// entryKeys returns the keys of a script that writes an entry.
func (p *partition) entryKeys(key string, tags []string) []string {
	cache, _ := coherence.SplitKey(key)
	keys := append(p.keys(3+2*len(tags)), p.lock(key), p.entry(key), p.cacheStamp(cache))
	return p.appendTagKeys(keys, tags)
}

func (p *partition) appendTagKeys(keys, tags []string) []string {
	for _, tag := range tags {
		keys = append(keys, p.stamp(tag), p.members(tag))
	}
	return keys
}

// appendKeyStamps adds the last keys of a script that invalidates.
func (p *partition) appendKeyStamps(keys []string, invalidated ...string) []string {
	for _, key := range invalidated {
		keys = append(keys, p.keyStamp(key))
	}
	return append(keys, p.stamped())
}

// tombstones packs the tombstone names of a change: for each, a letter for its
// kind and its 64-bit hash. A collision can only refuse a fill.
func tombstones(c coherence.Change) []byte {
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

// tombstonesOf packs the names by which an entry can be invalidated.
func tombstonesOf(key string, tags []string) []byte {
	cache, _ := coherence.SplitKey(key)
	return tombstones(coherence.Change{Keys: []string{key}, Tags: tags, Caches: []string{cache}})
}

// Progress says how far into a stream there is nothing that an epoch lacks:
// every request is committed, and every event from another epoch relayed.
type Progress struct {
	// Stream is the stream's creation time in Unix nanoseconds. Zero means none.
	Stream uint64
	Seq    uint64
	// Time is the latest stored time that the writer had seen in the stream, in
	// Unix microseconds. A message that is stored later under a reused sequence is
	// not covered. It is zero if unknown, as in a plain read of the head.
	Time int64
}

// Head is a partition's head. Its Epoch is zero if it is missing or unreadable.
type Head struct {
	coherence.Position
	// Cleared is the sequence at which the namespace was last cleared.
	Cleared uint64
	// Writes is the last write number given out.
	Writes   uint64
	Requests Progress
	// rest is left unparsed, since reads do not need it.
	rest string
}

// fields reads space-separated numbers, and remembers whether all were readable.
type fields struct {
	rest string
	bad  bool
}

func (f *fields) text() (s string) {
	s, f.rest, _ = strings.Cut(f.rest, " ")
	return s
}

func (f *fields) number(base int) uint64 {
	n, err := strconv.ParseUint(f.text(), base, 64)
	f.bad = f.bad || err != nil
	return n
}

func parseHead(partition int, raw string) Head {
	f := fields{rest: raw}
	missing := Head{Position: coherence.Position{Partition: partition}}
	if f.text() != "1" {
		return missing
	}
	h := missing
	h.Epoch, h.Seq = coherence.Epoch(f.number(16)), f.number(10)
	h.Cleared, h.Writes = f.number(10), f.number(10)
	h.Requests = Progress{Stream: f.number(16), Seq: f.number(10)}
	if h.rest = f.rest; f.bad {
		return missing
	}
	return h
}

type headDetails struct {
	published        uint64
	replaced         coherence.Epoch
	server, settings string
}

func (h Head) details() headDetails {
	f := fields{rest: h.rest}
	f.text() // the tombstones' floor
	published := f.number(10)
	f.text() // bytes in the log's newer half
	f.text() // where that half starts
	return headDetails{published, coherence.Epoch(f.number(16)), f.text(), f.text()}
}

// Published is the sequence up to which events are known to be in the stream.
func (h Head) Published() uint64 { return h.details().published }

// Replaced is the epoch that this one replaced, if known.
func (h Head) Replaced() coherence.Epoch { return h.details().replaced }

// Server is the start of the primary's replication id, or "-" if INFO is denied.
func (h Head) Server() string { return h.details().server }
