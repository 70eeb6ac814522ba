package services

import (
	"fmt"
	"strings"
	"testing"

	"github.com/knell/knell/internal/api"
)

func (r *replica) batch(verb, body string) answer {
	r.t.Helper()
	return r.do("POST", "/v1/shop/batch/"+verb, body)
}

func statuses(b api.Batch) (text string) {
	for _, r := range b.Results {
		text += fmt.Sprintf("%s=%d ", r.Key, r.Status)
	}
	return text + fmt.Sprint("failed=", b.Failed)
}

func TestBatchesReportEachItem(t *testing.T) {
	r := start(t, serving("shop"))
	misses := as[api.Batch](r.batch("get", `{"keys":["text","late"]}`).is(200))
	equal(t, "misses", statuses(misses), "text=404 late=404 failed=0")
	r.purge(`{"keys":["late"]}`).is(200)

	put := as[api.Batch](r.batch("put", fmt.Sprintf(`{"entries":[
		{"key":"text","value":"é","content_type":"text/plain","tags":["t"],"ttl_ms":600000,"fill":%q},
		{"key":"late","value":"old","fill":%q},
		{"key":"binary","value_base64":"/wA=","if_none_match":"*"},
		{"key":"..","value":""}]}`, misses.Results[0].Fill, misses.Results[1].Fill)).is(207))
	equal(t, "put", statuses(put), "text=200 late=412 binary=200 ..=200 failed=1")
	r.get("binary").holds("\xff\x00")
	r.get("text").holds("é").has("Content-Type", "text/plain").has("Knell-Tags", "t").has("ETag", `"`+put.Results[0].Version+`"`)

	got := as[api.Batch](r.batch("get", `{"keys":["text","binary","..","late"]}`).is(200))
	equal(t, "get", statuses(got), "text=200 binary=200 ..=200 late=404 failed=0")
	equal(t, "values", [3]string{*got.Results[0].Text, *got.Results[1].Base64, *got.Results[2].Text}, [3]string{"é", "/wA=", ""})

	deleted := r.batch("delete", fmt.Sprintf(`{"entries":[{"key":"text","if_match":%q},{"key":"binary","if_match":"x"},{"key":".."},{"key":".."}]}`, put.Results[0].Version))
	equal(t, "delete", statuses(as[api.Batch](deleted.is(207))), "text=200 binary=412 ..=200 ..=200 failed=1")
	equal(t, "after", statuses(as[api.Batch](r.batch("get", `{"keys":["text","binary",".."]}`))), "text=404 binary=200 ..=404 failed=0")
}

func TestBatchesReadWhatPeopleSend(t *testing.T) {
	r := start(t)
	for i, body := range savedAs(`{"Entries":[{"key":"café","value":"𝄞"}]}`) {
		r.batch("put", body).is(200)
		r.get("café").holds("𝄞")
		r.batch("delete", savedAs(`{"entries":[{"key":"café"}]}`)[i]).is(200)
		r.get("café").is(404)
	}
}

// badItems map an item of a batch to the cause that its error must name.
var badItems = map[string]string{
	`{"key":42,"value":"v"}`:                        `a string at "/entries/1/key"`,
	`{"key":"b","value":{"a":1}}`:                   `a string at "/entries/1/value"`,
	`{"key":"b","value":"v","tag":"t"}`:             `unknown field "tag"`,
	`{"key":"b","value":"v","tags":"t"}`:            "an array",
	`{"key":"b","value":"v","tags":[null]}`:         "entries[1]: invalid tag",
	`{"key":"b","value":"v","ttl_ms":1.5}`:          "a whole number",
	`{"key":"b","value":"v","ttl_ms":0}`:            "range",
	`{"key":"b","value":"v","fill":""}`:             "fill token",
	`{"key":"b","value":"v","content_type":"a\nb"}`: "content type",
	`{"key":"b","value":"v","key":"c"}`:             "duplicate",
	`{"key":"b","value":"v","Key":"c"}`:             "duplicate",
	`{"key":"\ud800","value":"v"}`:                  "surrogate",
	`{"key":"b","value_base64":"!"}`:                "value_base64",
	`{"key":"b"}`:                                   "either value or value_base64",
	`{"key":"a","value":"v"}`:                       "no order",
	`{"value":"v"}`:                                 "entries[1]: invalid key",
	"{\"key\":\"caf\xe9\",\"value\":\"v\"}":         "UTF-8",
	`"b"`:                                           "an object",
}

func batchWith(item string) string { return `{"entries":[{"key":"a","value":"new"},` + item + `]}` }

func TestBadBatchChangesNothing(t *testing.T) {
	r := start(t)
	r.put("a", "old").is(200)
	for item, cause := range badItems {
		r.batch("put", batchWith(item)).fails(api.CodeInvalid, cause)
	}
	r.batch("delete", `{"keys":["a"]}`).fails(api.CodeInvalid, `unknown field "keys"`)
	r.batch("delete", `{"entries":[{"key":"a"}]} x`).fails(api.CodeInvalid, "bad JSON")
	r.batch("delete", `{}`).fails(api.CodeInvalid, "no entries")
	r.batch("delete", "\r\n").fails(api.CodeInvalid, "empty")
	r.batch("get", `{"keys":["a",7]}`).fails(api.CodeInvalid, "/keys/1")
	r.batch("get", `{"keys":["a"`+strings.Repeat(`,"a"`, 1000)+`]}`).fails(api.CodeTooLarge, "limit of 1000")
	r.get("a").holds("old")
}

func TestBatchAnswerIsBounded(t *testing.T) {
	r := start(t, func(c *Config) { c.Limits.MaxValueBytes = 256 << 10 })
	r.put("a", strings.Repeat("v", 256<<10)).is(200)
	got := as[api.Batch](r.batch("get", `{"keys":["a","a","a","a","a","a"]}`).is(207))
	equal(t, "values over 1 MiB", got.Failed, 2)
	r.batch("put", `{"entries":[{"key":"a","value":"v`+strings.Repeat("v", 256<<10)+`"}]}`).fails(api.CodeTooLarge, "entries[0]")
}
