//nolint:unused // Fields here are read only through reflection.
package fingerprint

import (
	"encoding/json"
	"math/big"
	"reflect"
	"testing"
	"time"
)

type (
	ID     string
	Label  string
	Base   struct{ N int }
	Common struct{ N int }
	Wider  struct{ N int64 }

	list  struct{ Next *list }
	chain struct{ Next *chain }
	ping  struct{ Pong *pong }
	pong  struct {
		Ping *ping
		N    int
	}
	tick struct{ Pong *tock }
	tock struct {
		Ping *tick
		N    uint
	}

	cents   struct{ n int }
	pennies struct{ n int }
	dollars struct{ n float64 }
	level   int

	product struct {
		Base
		Name    string `json:"name" msgpack:"n"`
		Added   time.Time
		Price   cents
		Extra   json.RawMessage
		Related map[ID][]*product
		Any     any
		Digest  [4]byte
		private bool
	}
)

func (cents) MarshalText() ([]byte, error)   { return nil, nil }
func (pennies) MarshalText() ([]byte, error) { return nil, nil }
func (dollars) MarshalText() ([]byte, error) { return nil, nil }
func (*level) MarshalText() ([]byte, error)  { return nil, nil }

// A change to these values makes every stored entry a miss.
func TestGolden(t *testing.T) {
	for _, c := range []struct {
		t     reflect.Type
		codec string
		want  uint64
	}{
		{reflect.TypeFor[string](), "raw", 0x5f5cee4cdb142820},
		{reflect.TypeFor[time.Time](), "json", 0x08e7bc234184d561},
		{reflect.TypeFor[product](), "json", 0x687eb2e4bc9c2d27},
		{reflect.TypeFor[product](), "msgpack", 0x09b345f541213f07},
		{reflect.TypeFor[product](), "custom", 0x2c2f98edfed6f269},
	} {
		if got := Of(c.t, c.codec, ""); got != c.want {
			t.Errorf("%v as %s: got %#x, want %#x", c.t, c.codec, got, c.want)
		}
	}
}

func differ[A, B any](codec string) bool {
	return Of(reflect.TypeFor[A](), codec, "") != Of(reflect.TypeFor[B](), codec, "")
}

func TestWhatChangesAFingerprint(t *testing.T) {
	const always, never, unknownCodec = "json msgpack custom ", "", "custom "
	for name, c := range map[string]struct {
		differ func(codec string) bool
		under  string
	}{
		"renamed field":     {differ[Base, struct{ M int }], always},
		"retyped deep down": {differ[map[ID][]*Base, map[ID][]*Wider], always},
		"retyped in cycle":  {differ[ping, tick], always},
		"retyped embedded":  {differ[struct{ Base }, struct{ Wider }], always},
		"added field":       {differ[Base, struct{ N, M int }], always},
		"map key":           {differ[map[int]int, map[string]int], always},
		"array length":      {differ[[2]int, [3]int], always},
		"no longer embeds":  {differ[struct{ Base }, struct{ Base Base }], always},
		"embedded scalar":   {differ[struct{ ID }, struct{ Label }], always},
		"gains a marshaler": {differ[int, level], always},
		"behind marshaler":  {differ[cents, dollars], always},
		"standard structs":  {differ[time.Time, big.Int], always},
		"json tag": {differ[Base, struct {
			N int `json:"n"`
		}], always},
		"msgpack tag": {differ[Base, struct {
			N int `msgpack:"n"`
		}], always},

		"type name":        {differ[Base, Common], never},
		"recursive name":   {differ[list, chain], never},
		"marshaler's name": {differ[cents, pennies], never},
		"one use named": {differ[struct{ A, B string }, struct {
			A ID
			B string
		}], never},

		"embedded name":    {differ[struct{ Base }, struct{ Common }], unknownCodec},
		"unexported field": {differ[Base, struct{ N, m int }], unknownCodec},
		"other tag": {differ[Base, struct {
			N int `db:"n"`
		}], unknownCodec},

		"msgpack options": {differ[Base, struct {
			_msgpack struct{} `msgpack:",as_array"`
			N        int
		}], "msgpack custom "},
		"name of shadowed embedded": {differ[struct {
			N int
			Base
		}, struct {
			N int
			Common
		}], "msgpack custom "},
	} {
		got := ""
		for _, codec := range []string{"json", "msgpack", "custom"} {
			if c.differ(codec) {
				got += codec + " "
			}
		}
		if got != c.under {
			t.Errorf("%s: changes under %q, want %q", name, got, c.under)
		}
	}
}

func TestStandardStructsHideTheirFields(t *testing.T) {
	label, parts := viewOf("custom").describe(site{reflect.TypeFor[time.Time](), true})
	if label != "time.Time" || len(parts) != 0 {
		t.Errorf("got %q with parts %v", label, parts)
	}
}

func TestRevision(t *testing.T) {
	seen := map[uint64]string{}
	for _, revision := range []string{"", "1", "2", " 1", `"`, "\x00", "\xff", "\xfe"} {
		got := Of(reflect.TypeFor[Base](), "json", revision)
		if other, ok := seen[got]; ok {
			t.Errorf("revisions %q and %q have one fingerprint", revision, other)
		}
		seen[got] = revision
	}
	// Stored entries carry it, so it is the same in every release.
	if got, want := Of(reflect.TypeFor[Base](), "json", "2"), uint64(0x646c74c813de7884); got != want {
		t.Errorf("got %#x, want %#x", got, want)
	}
}

func TestDescribedCodecIgnoresTheType(t *testing.T) {
	if differ[Base, Wider](Described+"a") || Of(nil, Described+"a", "") == Of(nil, Described+"b", "") {
		t.Error("the fingerprint must follow the name alone")
	}
}
