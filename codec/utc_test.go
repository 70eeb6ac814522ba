package codec

import (
	"bytes"
	"reflect"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"
)

type schedule struct {
	Local, Zero time.Time
	Sizes       [3]time.Time // one for each length of a timestamp
	Lookalike   []byte
	Pointer     *time.Time
	Nested      map[string]any
}

func scheduleIn(zone *time.Location) schedule {
	at := func(seconds, nanos int64) time.Time { return time.Unix(seconds, nanos).In(zone) }
	return schedule{
		Local: time.Unix(7, 0), Sizes: [3]time.Time{at(1, 0), at(2, 5), at(-3, 5)},
		Lookalike: []byte{0xD6, 0xFF, 0, 0, 0, 1, 0xC8, 0, 4, 0xFF, 0, 0, 0, 9, 0xC8, 0},
		Pointer:   new(at(4, 0)), Nested: map[string]any{"a": []any{at(5, 0)}},
	}
}

func TestUTCComesBackAsUTC(t *testing.T) {
	throughMessagePack(t, scheduleIn(time.UTC))
	throughMessagePack(t, scheduleIn(time.Local))
	throughMessagePack(t, time.Unix(1, 0).UTC())
}

func throughMessagePack[V any](t *testing.T, v V) {
	t.Helper()
	c := MessagePack[V]()
	data, err := c.Encode(v)
	if err != nil {
		t.Fatal(err)
	}
	if got, err := c.Decode(data); err != nil || !reflect.DeepEqual(got, v) {
		t.Errorf("got %#v, %v; want %#v", got, err, v)
	}
}

// Earlier releases are the library with nothing added.
func TestTimesAreCompatibleWithTheLibrary(t *testing.T) {
	c, local := MessagePack[schedule](), scheduleIn(time.Local)
	marked, err := c.Encode(scheduleIn(time.UTC))
	var got schedule
	if err == nil {
		err = msgpack.Unmarshal(marked, &got)
	}
	if err != nil || !reflect.DeepEqual(got, local) {
		t.Errorf("the library reads %v, %v; want %v", got, err, local)
	}

	plain, err := msgpack.Marshal(scheduleIn(time.UTC))
	if err == nil {
		got, err = c.Decode(plain)
	}
	if err != nil || !reflect.DeepEqual(got, local) {
		t.Errorf("read from the library: %v, %v; want %v", got, err, local)
	}
	if data, err := c.Encode(local); err != nil || !bytes.Equal(data, plain) {
		t.Errorf("local times: got %x, %v; want %x", data, err, plain)
	}
}

func TestSearchForTimesEndsOnACycle(t *testing.T) {
	type ring struct {
		At         time.Time
		Prev, Next *ring `msgpack:"-,omitempty"`
	}
	v := &ring{At: time.Unix(1, 0).UTC()}
	v.Prev, v.Next = v, v
	c := MessagePack[*ring]()
	data, err := c.Encode(v)
	if err != nil {
		t.Fatal(err)
	}
	if got, err := c.Decode(data); err != nil || *got != (ring{At: v.At}) {
		t.Errorf("got %v, %v", got, err)
	}
}
