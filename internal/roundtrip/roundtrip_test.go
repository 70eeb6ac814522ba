package roundtrip

import (
	"encoding"
	"encoding/json"
	"maps"
	"math/big"
	"net"
	"reflect"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"
)

var jsonFormat = Format{
	Tag:          "json",
	Marshal:      json.Marshal,
	Marshalers:   []reflect.Type{reflect.TypeFor[json.Marshaler](), reflect.TypeFor[encoding.TextMarshaler]()},
	Unmarshalers: []reflect.Type{reflect.TypeFor[json.Unmarshaler](), reflect.TypeFor[encoding.TextUnmarshaler]()},
}

func throughJSON[V any](v V) error {
	var decoded V
	data, err := json.Marshal(&v)
	if err == nil {
		err = json.Unmarshal(data, &decoded)
	}
	if err != nil {
		return err
	}
	return jsonFormat.Compare(&v, &decoded)
}

type (
	// money encodes an unexported field, which nothing decodes.
	money struct {
		Currency string
		cents    int
	}
	// article leaves an unexported field out, as the format itself would.
	article struct {
		Title string
		html  string
	}
	// token has a pair of marshalers that hides all it holds.
	token struct{ secret string }
	// account has an Equal that overlooks what its marshaler drops.
	account struct{ ID, Email string }
	day     time.Time
	// tally must be read under its lock.
	tally struct {
		mu     sync.Mutex
		counts map[string]int
	}
	// loop points to itself.
	loop struct{ self *loop }
)

func (m money) MarshalJSON() ([]byte, error) {
	return json.Marshal(map[string]any{"Currency": m.Currency, "Cents": m.cents})
}
func (a article) MarshalJSON() ([]byte, error) { return json.Marshal(struct{ Title string }{a.Title}) }
func (token) MarshalText() ([]byte, error)     { return []byte("***"), nil }
func (*token) UnmarshalText([]byte) error      { return nil }
func (a account) MarshalText() ([]byte, error) { return []byte(a.ID), nil }
func (a account) Equal(b account) bool         { return a.ID == b.ID }
func (a *account) UnmarshalText(text []byte) error {
	a.ID = string(text)
	return nil
}
func (d day) MarshalText() ([]byte, error) { return time.Time(d).AppendFormat(nil, time.DateOnly), nil }
func (d *day) UnmarshalText(text []byte) error {
	t, err := time.Parse(time.DateOnly, string(text))
	*d = day(t)
	return err
}
func (t *tally) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &t.counts) }
func (t *tally) MarshalJSON() ([]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return json.Marshal(t.counts)
}
func (*loop) MarshalText() ([]byte, error) { return nil, nil }
func (l *loop) UnmarshalText([]byte) error {
	l.self = l
	return nil
}

func TestCompare(t *testing.T) {
	cycle := &loop{}
	cycle.self = cycle
	midnight := time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)
	for name, c := range map[string]struct {
		err  error
		want string // part of the error, or empty for none
	}{
		"unexported and encoded": {throughJSON(money{"EUR", 250}), "money (roundtrip.money) comes back changed"},
		"unexported and ignored": {throughJSON(article{"a", "<p>"}), ""},
		"lossy pair":             {throughJSON([]token{{"hunter2"}}), "value[].secret"},
		"Equal of a record":      {throughJSON(account{"7", "hunter2"}), "account.Email"},
		"Equal of an address":    {throughJSON(net.IP{192, 0, 2, 1}), ""},
		"Cmp":                    {throughJSON(new(big.Rat).SetInt64(3)), ""},
		"compiled":               {throughJSON(regexp.MustCompile(`^a+(b|c)$`)), ""},
		"cycle":                  {throughJSON(cycle), ""},
		"whole day":              {throughJSON(day(midnight)), ""},
		"time of day":            {throughJSON(day(midnight.Add(time.Hour))), "comes back changed"},
		"monotonic reading":      {throughJSON(time.Now()), ""},
		"zone's name":            {throughJSON(midnight.In(time.FixedZone("CET", 3600))), ""},
		"offset with seconds":    {throughJSON(midnight.In(time.FixedZone("LMT", 3208))), "comes back changed"},
		"layout of raw JSON":     {throughJSON(json.RawMessage(`{"a": "<b>"}`)), ""},
		"small number":           {throughJSON(map[string]any{"n": 7}), ""},
		"named number":           {throughJSON(map[string]any{"hunter2": time.Second}), "comes back as float64"},
		"pointer to nil":         {throughJSON(new([]int)), "comes back changed"},
	} {
		switch {
		case (c.err == nil) != (c.want == ""), c.err != nil && !strings.Contains(c.err.Error(), c.want):
			t.Errorf("%s: got %v, want %q", name, c.err, c.want)
		case c.err != nil && strings.Contains(c.err.Error(), "hunter2"):
			t.Errorf("%s: %v quotes the value", name, c.err)
		}
	}
}

// The race detector is the judge.
func TestCompareReadsNothingBehindALock(t *testing.T) {
	a := &tally{counts: map[string]int{"a": 1}}
	var wg sync.WaitGroup
	wg.Go(func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.counts = maps.Clone(a.counts)
	})
	if err := throughJSON(a); err != nil {
		t.Error(err)
	}
	wg.Wait()
}

func TestOrdinaryTypesAreExact(t *testing.T) {
	type model struct{ ID int64 }
	type product struct {
		model
		Name     string             `json:"name,omitempty"`
		Prices   map[string]float64 `json:"prices"`
		Image    []byte
		Parts    []*product
		Internal any `json:"-"`
	}
	if !jsonFormat.Exact(reflect.TypeFor[[]product]()) {
		t.Error("a plain type would be compared on every fill")
	}
}
