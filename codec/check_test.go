package codec

import (
	"database/sql"
	"encoding/json"
	"io"
	"math/big"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"
)

func check[V any](c Codec[V]) error { return c.(interface{ Check() error }).Check() }

// verdict holds Check's answers for JSON and MessagePack.
type verdict [2]error

func judge[V any]() verdict { return verdict{check(JSON[V]()), check(MessagePack[V]())} }

type (
	Pair   struct{ A, B string }
	base   struct{ ID int }
	opaque struct{ n int } //nolint:unused // Only its type is examined.
	order  struct {
		Items []map[string]*struct{ Done chan int }
	}
	dated struct {
		time.Time
		Name string
	}
	// nullTime embeds a marshaler and overrides it.
	nullTime struct {
		time.Time
		Valid bool
	}
)

func (n nullTime) MarshalJSON() ([]byte, error) {
	if !n.Valid {
		return []byte("null"), nil
	}
	return n.Time.MarshalJSON()
}

func TestCheck(t *testing.T) {
	for name, c := range map[string]struct {
		got           verdict
		json, msgpack string // part of the error, or empty for none
	}{
		"nested channel": {judge[*order](), "order.Items[][].Done (chan int)", "order.Items[][].Done"},
		"function":       {judge[struct{ F func() }](), "value.F", "value.F"},
		"complex":        {judge[[]complex128](), "value[]", "value[]"},
		"interface":      {judge[struct{ R io.Reader }](), "value.R", "value.R"},
		"all unexported": {judge[opaque](), "no exported field", "no exported field"},
		"opaque field":   {judge[struct{ O opaque }](), "value.O", "value.O"},
		"embeds opaque":  {judge[struct{ opaque }](), "no exported field", "no exported field"},
		"hidden pointer": {judge[struct{ *base }](), "value.base", "value.base"},
		"struct key":     {judge[map[Pair]int](), "has keys", ""},
		"uintptr":        {judge[uintptr](), "", "cannot be encoded"},
		"unaddressable":  {judge[map[string]big.Int](), "needs a pointer", "needs a pointer"},
		"inherited":      {judge[dated](), "dated.Name", "dated.Name"},
		"overridden":     {judge[nullTime](), "", "nullTime.Valid"},
		"tag for one": {judge[struct {
			N int
			F func() `json:"-"`
		}](), "", "value.F"},
		"partly unexported": {judge[struct {
			sync.Mutex
			base
			done chan int
		}](), "", ""},
		"ordinary": {judge[struct {
			Set  map[netip.Addr]struct{}
			Big  map[string]*big.Int
			When struct{ time.Time }
			Raw  json.RawMessage
			Null sql.NullString
			Any  any
		}](), "", ""},
	} {
		for i, want := range []string{c.json, c.msgpack} {
			if err := c.got[i]; (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
				t.Errorf("%s, codec %d: got %v, want %q", name, i, err, want)
			}
		}
	}
}
