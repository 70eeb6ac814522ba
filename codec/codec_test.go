package codec

import (
	"errors"
	"math/big"
	"net/netip"
	"reflect"
	"testing"
	"time"
)

type tree struct {
	Name     string
	Blob     []byte
	Total    big.Int // its marshalers need a pointer
	Addr     netip.Addr
	Counts   map[int]string
	Children []*tree
}

func roundTrip[V any](t *testing.T, v V, equal func(a, b V) bool) {
	t.Helper()
	for _, c := range []Codec[V]{JSON[V](), MessagePack[V]()} {
		if err := check(c); err != nil {
			t.Errorf("Check: %v", err)
		}
		data, err := c.Encode(v)
		if err != nil {
			t.Fatalf("%s %T: %v", c.Name(), v, err)
		}
		if got, err := c.Decode(data); err != nil || !equal(got, v) {
			t.Errorf("%s: got %#v, %v; want %#v", c.Name(), got, err, v)
		}
	}
}

func deepEqual[V any](a, b V) bool { return reflect.DeepEqual(a, b) }

func TestRoundTrip(t *testing.T) {
	v := tree{
		Name: "é<", Blob: []byte{0, 0xFF}, Total: *big.NewInt(7), Addr: netip.MustParseAddr("192.0.2.1"),
		Counts: map[int]string{1: "a"}, Children: []*tree{{Name: "leaf", Total: *big.NewInt(1)}, nil},
	}
	roundTrip(t, v, deepEqual)
	roundTrip(t, &v, deepEqual)
	roundTrip(t, (*tree)(nil), deepEqual)
	roundTrip(t, int64(1<<62+1), deepEqual)
	roundTrip(t, make([]int, 100_000), deepEqual)
	roundTrip(t, map[string]any{"a": []any{"b", true}}, deepEqual)
	roundTrip(t, time.Unix(1e9, 5), time.Time.Equal)
	roundTrip(t, new(time.Unix(1e9, 5)), func(a, b *time.Time) bool { return a.Equal(*b) })
}

func TestDamagedDataIsAnError(t *testing.T) {
	for _, c := range []Codec[Pair]{JSON[Pair](), MessagePack[Pair]()} {
		data, err := c.Encode(Pair{"left", "right"})
		if err != nil {
			t.Fatal(err)
		}
		data = append(data, '1')
		for n := range len(data) + 1 {
			if got, err := c.Decode(data[:n]); n != len(data)-1 && (err == nil || got != Pair{}) {
				t.Errorf("%s %q: got %v, %v", c.Name(), data[:n], got, err)
			}
		}
	}
	if got, err := MessagePack[map[any]int]().Decode([]byte{0x81, 0x90, 0x01}); err == nil {
		t.Errorf("array as a map key: got %v", got)
	}
}

func TestCycleIsAnError(t *testing.T) {
	v := &tree{}
	v.Children = []*tree{v}
	if _, err := JSON[*tree]().Encode(v); err == nil {
		t.Error("JSON encoded a cycle")
	}
	if _, err := MessagePack[*tree]().Encode(v); !errors.Is(err, errTooDeep) {
		t.Errorf("MessagePack: got %v", err)
	}
}

func TestEncodingDoesNotAliasTheValue(t *testing.T) {
	type blob []byte
	for _, c := range []Codec[blob]{Raw[blob](), JSON[blob](), MessagePack[blob]()} {
		v := blob("abc")
		data, err := c.Encode(v)
		if err != nil {
			t.Fatal(err)
		}
		v[0] = 'x'
		if got, err := c.Decode(data); err != nil || string(got) != "abc" {
			t.Errorf("%s: got %q, %v", c.Name(), got, err)
		}
	}
}

func TestCheckingAPlainValueAllocatesNothing(t *testing.T) {
	v := []Pair{{"left", "right"}}
	for _, c := range []Codec[[]Pair]{JSON[[]Pair](), MessagePack[[]Pair]()} {
		data, err := c.Encode(v)
		allocations := testing.AllocsPerRun(10, func() { err = errors.Join(err, c.(reflective[[]Pair]).CheckValue(v, data)) })
		if err != nil || allocations != 0 {
			t.Errorf("%s: %v allocations, %v", c.Name(), allocations, err)
		}
	}
}
