package httpapi

import (
	"errors"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/services/internal/events"
	"github.com/knell/knell/services/internal/store"
)

// accepted reports whether err is nil. Any other must blame the input.
func accepted(t *testing.T, err error) bool {
	t.Helper()
	if err != nil && !errors.Is(err, limits.ErrInvalid) {
		t.Fatalf("%v is not ErrInvalid", err)
	}
	return err == nil
}

func must[T any](v T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func FuzzBatch(f *testing.F) {
	for _, item := range []string{
		`{"key":"é","value_base64":"/w==","tags":["t"],"ttl_ms":9223372036854775807,"if_match":"*"}`,
		`{"key":42,"value":"v"}`, `{"key":"b","value":"v","tags":[null]}`, `{"key":"b","value":"v","ttl_ms":0}`,
		`{"key":"b","value":"v","fill":""}`, `{"key":"b","value":"v","Key":"c"}`, `{"key":"\ud800","value":"v"}`,
	} {
		body := `{"entries":[` + item + `]}`
		f.Add(body)
		f.Add("\uFEFF" + body + "\r\n")
		f.Add(strings.Join(strings.Split(body, ""), "\x00") + "\x00") // UTF-16, if it is ASCII.
	}
	s := Server{DefaultTTL: store.MaxTTL, MaxValueBytes: 1 << 20}
	f.Fuzz(func(t *testing.T, body string) {
		batch, err := decodeJSON[api.BatchPut]([]byte(body))
		if !accepted(t, err) {
			return
		}
		equal(t, "decoded again", string(api.Marshal(must(decodeJSON[api.BatchPut](api.Marshal(batch)))(t))), string(api.Marshal(batch)))
		for _, put := range batch.Entries {
			d, err := s.draftOf(&put)
			if !accepted(t, err) {
				continue
			}
			if ch, err := d.Check("shop"); accepted(t, err) && (ch.Record.TTL <= 0 || ch.Record.TTL > store.MaxTTL || ch.Key != put.Key) {
				t.Errorf("accepted %+v", ch)
			}
		}
	})
}

func FuzzHeaders(f *testing.F) {
	for _, seed := range []string{"", "a, b%2Cc", `["a"]`, "%", "%5B%27", "1.5", "-1", "1e308", "Inf", "10m", `W/"a", *`, ","} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if tags, err := parseTags(text); accepted(t, err) && !slices.Equal(must(parseTags(formatTags(tags)))(t), tags) {
			t.Errorf("tags %q do not survive as %q", tags, formatTags(tags))
		}
		if text != "" && !slices.Equal(must(parseTags(formatTags([]string{text})))(t), []string{text}) {
			t.Errorf("tag %q does not survive", text)
		}
		if ttl, err := parseTTL(text); accepted(t, err) && ttl < 0 && !strings.HasPrefix(text, "-") {
			t.Errorf("TTL %q became %v", text, ttl)
		}
		if c, err := store.ParseConditions(&text, nil); accepted(t, err) && c.Check("") == nil {
			t.Errorf("If-Match %q matches a key with no value", text)
		}
	})
}

// FuzzMarks covers what the server gives clients to send back.
func FuzzMarks(f *testing.F) {
	for _, seed := range []string{"", "1-2", "+1-2", "0.0.0.0", "-1.0.0..0", "a/../b", store.FillToken("shop", "k", keyspace.Claim{}), new(scan).cursor()} {
		f.Add(seed, uint64(7))
	}
	f.Fuzz(func(t *testing.T, text string, n uint64) {
		if p, err := events.ParseID(text); accepted(t, err) {
			equal(t, "event id", p.String(), text)
		}
		if claim, err := store.ParseFillToken("shop", "k", text); accepted(t, err) {
			equal(t, "fill token", store.FillToken("shop", "k", claim), text)
		}
		if s, err := parseScan(url.Values{"cursor": {text}}); accepted(t, err) && text != "" {
			equal(t, "cursor", s.cursor(), text)
		}

		claim := keyspace.Claim{Position: coherence.Position{Epoch: coherence.Epoch(n), Seq: n & coherence.MaxSeq}, Began: n >> 16}
		equal(t, "claim", must(store.ParseFillToken("shop", text, store.FillToken("shop", text, claim)))(t), claim)
		s := &scan{filter: instance.Filter{Glob: "*"}, at: instance.Cursor{Partition: int(n % 1024), Offset: n}, after: text, ends: ^n}
		equal(t, "scan", *must(parseScan(url.Values{"cursor": {s.cursor()}}))(t), *s)
		values, ok := routes[0].match(must(url.ParseRequestURI(api.EntryPath("shop", text)))(t).Path)
		equal(t, "routed", ok && values == pathValues{"shop", text}, true)
	})
}
