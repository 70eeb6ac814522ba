package codec

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"
	"time"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// A MessagePack timestamp has no zone, and the library decodes it as local time.
// So a time in UTC is marked by a header that is longer than it need be. That is
// still valid MessagePack, and earlier releases read it as they read any time.
var utcHeader = []byte{msgpcode.Ext16, 0}

const timestampExt = 0xFF

type instant struct {
	seconds int64
	nanos   int
}

func instantOf(t time.Time) instant { return instant{t.Unix(), t.Nanosecond()} }

func (a instant) compare(b instant) int {
	return cmp.Or(cmp.Compare(a.seconds, b.seconds), cmp.Compare(a.nanos, b.nanos))
}

// markUTC takes the encoding of what ptr points to, and marks its times in UTC.
func markUTC(data []byte, ptr any) []byte {
	var utc map[instant]bool
	msgpackRules.Times(ptr, func(t *time.Time) bool {
		// The library decodes the zero time as UTC.
		if _, offset := t.Zone(); offset == 0 && t.Location() != time.Local && !t.IsZero() {
			if utc == nil {
				utc = map[instant]bool{}
			}
			utc[instantOf(*t)] = true
		}
		return false
	})
	if utc == nil {
		return data
	}
	marked, copied := make([]byte, 0, len(data)+len(utcHeader)*len(utc)), 0
	eachTimestamp(data, func(start, body, end int) {
		if utc[parseTimestamp(data[body:end])] {
			marked = append(marked, data[copied:start]...)
			marked = append(append(marked, utcHeader...), byte(end-body), timestampExt)
			copied = body
		}
	})
	return append(marked, data[copied:]...)
}

// restoreUTC moves the times that data marks back to UTC, in what it was decoded to.
// It runs on hits, so it searches and does not parse: bytes that only look like a
// mark would also have to spell one of the value's times to the nanosecond.
func restoreUTC(data []byte, ptr any) {
	utc := make([]instant, 0, 8)
	for found := true; found; {
		_, data, found = bytes.Cut(data, utcHeader)
		if len(data) > 2 && isTimestamp(data[1], int(data[0])) && int(data[0]) <= len(data)-2 {
			utc = append(utc, parseTimestamp(data[2:2+data[0]]))
		}
	}
	if len(utc) == 0 {
		return
	}
	slices.SortFunc(utc, instant.compare)
	msgpackRules.Times(ptr, func(t *time.Time) bool {
		_, marked := slices.BinarySearchFunc(utc, instantOf(*t), instant.compare)
		if marked {
			*t = t.UTC()
		}
		return marked
	})
}

func isTimestamp(ext byte, size int) bool {
	return ext == timestampExt && (size == 4 || size == 8 || size == 12)
}

// eachTimestamp reports where each timestamp starts, where its header ends and
// where it ends. It stops at anything malformed, which a marshaler can write.
func eachTimestamp(data []byte, visit func(start, body, end int)) {
	r := bytes.NewReader(data)
	dec := msgpack.GetDecoder()
	defer msgpack.PutDecoder(dec)
	dec.Reset(r)
	for err := error(nil); err == nil && r.Len() > 0; {
		start := len(data) - r.Len()
		switch c := data[start]; {
		case msgpcode.IsFixedMap(c), c == msgpcode.Map16, c == msgpcode.Map32:
			_, err = dec.DecodeMapLen()
		case msgpcode.IsFixedArray(c), c == msgpcode.Array16, c == msgpcode.Array32:
			_, err = dec.DecodeArrayLen()
		case msgpcode.IsExt(c):
			id, size, err := dec.DecodeExtHeader()
			if err != nil || size < 0 || size > r.Len() {
				return
			}
			body := len(data) - r.Len()
			if isTimestamp(byte(id), size) {
				visit(start, body, body+size)
			}
			r.Reset(data[body+size:])
		default:
			err = dec.Skip()
		}
	}
}

func parseTimestamp(body []byte) instant {
	switch len(body) {
	case 4:
		return instant{seconds: int64(binary.BigEndian.Uint32(body))}
	case 8:
		both := binary.BigEndian.Uint64(body)
		return instant{int64(both & (1<<34 - 1)), int(both >> 34)}
	default:
		return instant{int64(binary.BigEndian.Uint64(body[4:])), int(binary.BigEndian.Uint32(body))}
	}
}
