package services

import (
	"encoding/binary"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/testkit/testenv"
)

func inUTF16(order binary.AppendByteOrder, text string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

// savedAs returns JSON as editors and shells save it.
func savedAs(text string) []string {
	return []string{
		text,
		"\uFEFF" + text,
		"\r\n\r\n" + strings.Replace(text, "[", "[\r\n\r\n\t", 1) + "\r\n\r\n",
		inUTF16(binary.LittleEndian, "\uFEFF"+text+"\r\n"),
		inUTF16(binary.BigEndian, "\uFEFF"+text),
		inUTF16(binary.LittleEndian, text),
	}
}

// badRequests map a body to the cause that its error must name.
var badRequests = map[string]string{
	``:                               "JSON object",
	`{}`:                             "names no keys",
	`{"keys":[]}`:                    "names no keys",
	`{"soft":true}`:                  "names no keys",
	`["k"]`:                          "JSON object",
	`keys=k`:                         "JSON object",
	`{"key":"k"}`:                    `unknown field "key"`,
	`{"keys":["k"],"tag":["t"]}`:     `unknown field "tag"`,
	`{"keys":["k",42]}`:              "keys[1] is 42",
	`{"keys":"k"}`:                   "array of strings",
	`{"keys":["k",""]}`:              "empty",
	`{"keys":["k"],"keys":["j"]}`:    "twice",
	`{"keys":["k"]}{"keys":["j"]}`:   "one object",
	`{"keys":["k"]`:                  "JSON",
	`{"keys":["k","\ud800"]}`:        "surrogate",
	"{\"keys\":[\"k\",\"caf\xe9\"]}": "UTF-8",
	`{"v":2,"keys":["k"]}`:           "newer message format",
}

func TestInvalidateReadsWhatPeopleSend(t *testing.T) {
	r := start(t)
	for _, body := range savedAs(`{"keys":["café:𝄞"],"Tags":["t"]}`) {
		r.put("café:𝄞", "v").is(200)
		r.put("tagged", "v", "Knell-Tags", "t").is(200)
		got := as[api.Invalidated](r.purge(body, "Content-Type", "application/x-www-form-urlencoded").is(200))
		equal(t, "answer", got, api.Invalidated{Status: api.Committed, Keys: 1, Tags: 1})
		r.get("café:𝄞").is(404)
		r.get("tagged").is(404)
	}
}

func TestInvalidateRefusesWhatItMightMisread(t *testing.T) {
	r := start(t)
	r.purge(`{}`).is(400)
	r.do("GET", "/v1/shop", "").fails(api.CodeNoNamespace, "shop")
	r.put("k", "v").is(200)
	for body, cause := range badRequests {
		r.purge(body).fails(api.CodeInvalid, cause)
	}
	r.do("POST", "/v1/shop/invalidate?tag=t", `{"keys":["k"]}`).fails(api.CodeInvalid, `parameter "tag"`)
	r.get("k").holds("v")
}

func (r *replica) awaitState(state string) {
	r.t.Helper()
	testenv.Eventually(r.t, "the state "+state, func() bool { return as[api.Namespace](r.do("GET", "/v1/shop", "")).State == state })
}

func (r *replica) awaitHealth(want api.Health) {
	r.t.Helper()
	testenv.Eventually(r.t, "the health to change", func() bool { return as[api.Health](r.do("GET", "/healthz", "").is(200)) == want })
}

func TestInvalidateIsQueuedWithoutRedis(t *testing.T) {
	r := start(t, impatient)
	r.put("a", "old").is(200)
	r.put("b", "old").is(200)
	token := r.missToken("c")
	r.redisLink.Cut(link.Both)

	equal(t, "status", as[api.Invalidated](r.purge(`{"keys":["a","c"]}`).is(202)).Status, api.Queued)
	equal(t, "set", as[api.Written](r.put("b", "new").is(202)), api.Written{Status: api.Queued})
	r.get("a").fails(api.CodeUnavailable, "Redis").has("Retry-After", "1")
	r.do("POST", "/v1/new/invalidate", `{"keys":["a"]}`).fails(api.CodeUnavailable, "Redis")
	r.awaitHealth(api.Health{Status: "degraded", NATS: true})
	r.do("GET", "/readyz", "").is(200)

	r.redisLink.Heal()
	r.awaitState("healthy")
	r.put("c", "old", "Knell-Fill", token).is(412)
	r.get("a").is(404)
	r.get("b").is(404)
}

func TestReplicaStartsAndQueuesWithoutRedis(t *testing.T) {
	first := start(t)
	first.put("k", "old").is(200)
	check(t, first.stop())

	rdb, cable := first.redis.Linked(t)
	cable.Cut(link.Both)
	r := first.replica(impatient, func(c *Config) { c.Redis = rdb })
	r.purge(`{"keys":["k"]}`).is(202)
	check(t, r.stop())
	first.replica().get("k").is(404)
}

func TestStrictInvalidationThatIsOnlyQueuedFails(t *testing.T) {
	r := start(t, impatient, serving("shop"), func(c *Config) { c.MaxStaleness, c.Strict = 0, true })
	r.redisLink.Cut(link.Both)
	r.purge(`{"keys":["k"]}`).fails(api.CodeUnavailable, "queued, but not committed")
}

func TestInvalidateWithoutNATSAndThenWithoutEither(t *testing.T) {
	r := start(t, impatient)
	r.put("a", "old").is(200)
	r.put("b", "old").is(200)
	r.natsLink.Cut(link.Both)
	r.awaitState("nats-down")
	r.purge(`{"keys":["a"]}`).is(200)
	r.get("a").is(404)
	r.do("GET", "/v1/shop/events", "").fails(api.CodeUnavailable, "NATS")
	equal(t, "partial", as[api.Instances](r.do("GET", "/v1/shop/instances", "")).Partial, true)

	r.redisLink.Cut(link.Both)
	r.purge(`{"keys":["b"]}`).fails(api.CodeUnavailable, "will be retried")
	r.awaitHealth(api.Health{Status: "degraded"})
	r.do("GET", "/readyz", "").fails(api.CodeUnavailable, "neither")
	if err := r.stop(); err == nil || !strings.Contains(err.Error(), "reached neither Redis nor NATS") {
		t.Errorf("Serve returned %v, want word of the lost invalidation", err)
	}
}

func FuzzInvalidateOverHTTP(f *testing.F) {
	for body := range badRequests {
		f.Add(body)
	}
	for _, body := range savedAs(`{"v":1,"keys":["k"],"tags":["t"],"caches":["c"],"all":false,"soft":true}`) {
		f.Add(body)
	}
	r := newWorld(f).replica(serving("shop"))
	f.Fuzz(func(t *testing.T, body string) {
		r := r.within(t)
		request, err := bus.ParseRequest([]byte(body))
		if err != nil {
			r.purge(body).fails(api.CodeInvalid, "invalid ")
			return
		}
		keys := request.Keys[:min(len(request.Keys), 3)]
		for _, key := range keys {
			r.put(key, "v").is(200)
		}
		equal(t, "keys", as[api.Invalidated](r.purge(body).is(200)).Keys, len(request.Keys))
		for _, key := range keys {
			r.get(key).is(404)
		}
	})
}
