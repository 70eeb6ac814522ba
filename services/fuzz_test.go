package services

import (
	"errors"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/l2"
)

// accepted reports whether err is nil. Any other must blame the input.
func accepted(t *testing.T, err error) bool {
	t.Helper()
	if err != nil && !errors.Is(err, limits.ErrInvalid) {
		t.Fatalf("%v is not ErrInvalid", err)
	}
	return err == nil
}

func FuzzBatch(f *testing.F) {
	for item := range badItems {
		f.Add(batchWith(item))
	}
	for _, body := range savedAs(batchWith(`{"key":"é","value_base64":"/w==","tags":["t"],"ttl_ms":9223372036854775807,"if_match":"*"}`)) {
		f.Add(body)
	}
	cfg := Config{DefaultTTL: maxTTL, Limits: Limits{MaxValueBytes: maxValueLimit}}
	f.Fuzz(func(t *testing.T, body string) {
		batch, err := decodeJSON[api.BatchPut]([]byte(body))
		if !accepted(t, err) {
			return
		}
		equal(t, "decoded again", string(marshal(must(decodeJSON[api.BatchPut](marshal(batch)))(t))), string(marshal(batch)))
		for _, put := range batch.Entries {
			d, err := cfg.draftOf(&put)
			if !accepted(t, err) {
				continue
			}
			if ch, err := d.check("shop"); accepted(t, err) && (ch.record.TTL <= 0 || ch.record.TTL > maxTTL || ch.key != put.Key) {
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
		if c, err := parseConditions(&text, nil); accepted(t, err) && c.check("") == nil {
			t.Errorf("If-Match %q matches a key with no value", text)
		}
	})
}

// FuzzMarks covers what the server gives clients to send back.
func FuzzMarks(f *testing.F) {
	for _, seed := range []string{"", "1-2", "+1-2", "0.0.0.0", "-1.0.0..0", "a/../b", fillToken("shop", "k", l2.Claim{}), new(scan).cursor()} {
		f.Add(seed, uint64(7))
	}
	f.Fuzz(func(t *testing.T, text string, n uint64) {
		if p, err := parsePlace(text); accepted(t, err) {
			equal(t, "event id", p.String(), text)
		}
		if claim, err := parseFillToken("shop", "k", text); accepted(t, err) {
			equal(t, "fill token", fillToken("shop", "k", claim), text)
		}
		if s, err := parseScan(url.Values{"cursor": {text}}); accepted(t, err) && text != "" {
			equal(t, "cursor", s.cursor(), text)
		}

		claim := l2.Claim{Position: coherence.Position{Epoch: coherence.Epoch(n), Seq: n & coherence.MaxSeq}, Began: n >> 16}
		equal(t, "claim", must(parseFillToken("shop", text, fillToken("shop", text, claim)))(t), claim)
		s := &scan{filter: instance.Filter{Glob: "*"}, at: instance.Cursor{Partition: int(n % 1024), Offset: n}, after: text, ends: ^n}
		equal(t, "scan", *must(parseScan(url.Values{"cursor": {s.cursor()}}))(t), *s)
		values, ok := routes[0].match(must(url.ParseRequestURI(api.EntryPath("shop", text)))(t).Path)
		equal(t, "routed", ok && values == pathValues{"shop", text}, true)
	})
}

func FuzzParseTokens(f *testing.F) {
	f.Add(tokenFile)
	for text := range badTokens {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		tokens, err := ParseTokens([]byte(text))
		if !accepted(t, err) {
			return
		}
		ring := newKeyring(tokens)
		for _, token := range tokens {
			if grants, _ := ring.find(string(token.Secret)); !reflect.DeepEqual(grants, token.Grants) {
				t.Errorf("a token for %v got %v", token.Grants, grants)
			}
		}
		if _, ok := ring.find(""); ok || len(tokens) == 0 {
			t.Error("the server would be open")
		}
	})
}
