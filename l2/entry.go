package l2

import (
	"encoding/binary"
	"errors"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/private"
)

// Record is what a writer puts in an entry.
type Record struct {
	Value []byte
	// Tags are other names by which the entry can be invalidated: up to 1,000, of 256 bytes each.
	Tags []string
	// Absent records that the source has no such key.
	Absent bool
	// Compressed, Fingerprint and ContentType are stored for the reader, who interprets
	// them. Package knell puts a hash of the value's type and codec in Fingerprint.
	// ContentType has up to 256 bytes.
	Compressed  bool
	Fingerprint uint64
	ContentType string
	// TTL is how long the entry is fresh, and Grace how long it is kept after. Each is at
	// most 100 years, and one must be set.
	TTL, Grace time.Duration
	privateDerivation
}

// check is for the records of other programs. Package knell checks its own.
func (r *Record) check(key string) error {
	if r == nil {
		return limits.Invalidf("record: it is nil")
	} else if len(r.ContentType) > limits.MaxContentTypeBytes {
		return limits.Invalidf("content type %.40q...: %d bytes, over the limit of %d", r.ContentType, len(r.ContentType), limits.MaxContentTypeBytes)
	}
	return errors.Join(limits.CheckKey(key), limits.CheckTags(r.Tags), checkLifetime(r.TTL, r.Grace))
}

// maxLifetime keeps deadlines within their fields of the header.
const maxLifetime = 100 * 365 * 24 * time.Hour

func checkLifetime(ttl, grace time.Duration) error {
	if min(ttl, grace) < 0 || max(ttl, grace) == 0 || max(ttl, grace) > maxLifetime {
		return limits.Invalidf("TTL %v with Grace %v: each is from 0 to 100 years, and one must be set", ttl, grace)
	}
	return nil
}

// Entry is a stored record. Its TTL is as written, and its Grace is the time from Fresh to Dead.
type Entry struct {
	Record
	Version coherence.Version
	// Seq is the head's sequence when the entry was written.
	Seq uint64
	// Fresh and Dead are deadlines on Redis's clock, in Unix milliseconds.
	Fresh, Dead int64
	// Expired is set after a soft expiry and for a TTL of zero, whatever the clocks say.
	Expired bool
}

const (
	headerBytes = 94

	flagAbsent     = 1
	flagCompressed = 2
	// The first release cannot read an entry with this flag, and so misses.
	flagDerived = 4
	flagFollows = 8

	maxFollows = 64
)

// body encodes the part of an entry that follows the header. Scripts never read it.
func (r *Record) body() []byte {
	b := make([]byte, 1, 32+len(r.ContentType)+16*len(r.Tags)+len(r.Value))
	if r.Absent {
		b[0] |= flagAbsent
	}
	if r.Compressed {
		b[0] |= flagCompressed
	}
	b = binary.AppendUvarint(b, r.Fingerprint)
	b = binary.AppendUvarint(b, uint64(keyspace.Millis(r.TTL)))
	b = appendText(b, r.ContentType)
	d := private.Of(r)
	if b = appendTexts(b, r.Tags); len(d.Inputs) > 0 {
		b[0] |= flagDerived
		b = binary.AppendUvarint(binary.AppendUvarint(b, uint64(d.Fresh)), uint64(len(d.Inputs)))
		for _, in := range d.Inputs {
			b = binary.AppendUvarint(binary.AppendUvarint(binary.AppendUvarint(b, uint64(in.Partition)), uint64(in.Epoch)), in.Seq)
			b = appendTexts(appendTexts(appendTexts(b, in.Keys), in.Tags), in.Caches)
		}
	}
	if len(d.Follows) > 0 {
		b[0] |= flagFollows
		b = binary.AppendUvarint(b, uint64(len(d.Follows)))
		for _, f := range d.Follows {
			b = binary.AppendUvarint(appendText(b, f.Source), uint64(f.MaxLag.Milliseconds()))
		}
	}
	return append(b, r.Value...)
}

func appendTexts(b []byte, texts []string) []byte {
	b = binary.AppendUvarint(b, uint64(len(texts)))
	for _, s := range texts {
		b = appendText(b, s)
	}
	return b
}

func appendText(b []byte, s string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

// parseHeader reads what scripts can see of an entry. It must accept the same
// headers as read_header in head.lua.
func parseHeader(raw string) (e Entry, ok bool) {
	if len(raw) < headerBytes || raw[0] != '1' || (raw[1] != 'f' && raw[1] != 'x') {
		return e, false
	}
	ok = true
	hex := func(from, to int) uint64 {
		n, err := strconv.ParseUint(raw[from:to], 16, 64)
		ok = ok && err == nil
		return n
	}
	e.Expired = raw[1] == 'x'
	e.Version = coherence.Version{Epoch: coherence.Epoch(hex(2, 18)), Write: hex(30, 42)}
	e.Seq, e.Fresh, e.Dead = hex(18, 30), int64(hex(54, 66)), int64(hex(66, 78))
	hex(42, 54)
	hex(78, headerBytes)
	// Scripts compare epochs as text.
	return e, ok && !strings.ContainsAny(raw[2:18], "ABCDEF")
}

// parseBody is the inverse of [Record.body].
func (e *Entry) parseBody(raw string) bool {
	r := bodyReader{rest: []byte(raw)}
	flags := r.number()
	e.Absent, e.Compressed = flags&flagAbsent != 0, flags&flagCompressed != 0
	e.Fingerprint = r.number()
	e.TTL = time.Duration(r.number()) * time.Millisecond
	e.Grace = time.Duration(e.Dead-e.Fresh) * time.Millisecond
	e.ContentType = r.text()
	if e.Tags = r.texts(limits.MaxTags); flags > flagAbsent|flagCompressed|flagDerived|flagFollows || flags&(flagDerived|flagFollows) == flagFollows {
		return false
	}
	if flags&flagDerived != 0 {
		d := r.derivation(flags&flagFollows != 0)
		if e.Record = private.With(e.Record, d); d.Fresh != 0 {
			e.Fresh = min(e.Fresh, d.Fresh)
		}
	}
	e.Value = r.rest
	return !r.bad
}

func (r *bodyReader) derivation(follows bool) (d keyspace.Derivation) {
	d.Fresh = int64(r.atMost(math.MaxInt64))
	for n := r.atMost(coherence.MaxPartitions); n > 0 && !r.bad; n-- {
		at := coherence.Position{Partition: int(r.atMost(coherence.MaxPartitions - 1)), Epoch: coherence.Epoch(r.number()), Seq: r.number()}
		d.Inputs = append(d.Inputs, keyspace.Inputs{
			Position: at, Keys: r.texts(limits.MaxSharedInputs), Tags: r.texts(limits.MaxSharedInputs), Caches: r.texts(limits.MaxSharedInputs),
		})
	}
	if r.bad = r.bad || len(d.Inputs) == 0; follows {
		for n := r.atMost(maxFollows); n > 0 && !r.bad; n-- {
			d.Follows = append(d.Follows, keyspace.Follow{Source: r.text(), MaxLag: time.Duration(r.atMost(math.MaxInt32)) * time.Millisecond})
		}
	}
	return d
}

type bodyReader struct {
	rest []byte
	bad  bool
}

func (r *bodyReader) number() uint64 {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 {
		r.bad = true
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

func (r *bodyReader) text() string {
	n := r.number()
	if n > uint64(len(r.rest)) {
		r.bad = true
		return ""
	}
	s := string(r.rest[:n])
	r.rest = r.rest[n:]
	return s
}

func (r *bodyReader) atMost(limit uint64) uint64 {
	n := r.number()
	if n > limit {
		r.bad = true
		return 0
	}
	return n
}

func (r *bodyReader) texts(limit uint64) (texts []string) {
	for n := r.atMost(limit); n > 0 && !r.bad; n-- {
		texts = append(texts, r.text())
	}
	return texts
}
