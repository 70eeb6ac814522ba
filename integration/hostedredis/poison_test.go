package hostedredis

import (
	"fmt"
	"strings"
	"testing"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/testkit/redisproxy"
	"github.com/knell/knell/internal/testkit/testenv"
)

// poisoned gives a reply to whatever names "bad".
func poisoned(reply redisproxy.Reply) redisproxy.Behaviour {
	return redisproxy.Answer(reply, func(cmd redisproxy.Command) bool { return cmd.Names("bad") })
}

var forbidden = redisproxy.Error("ERR this key is not allowed")

func TestRefusedInvalidationTakesEffect(t *testing.T) {
	for name, invalidate := range map[string]func(*node) error{
		"key":    func(n *node) error { return n.Invalidate(n.ctx, "bad") },
		"tag":    func(n *node) error { return n.client.InvalidateTags(n.ctx, "of-bad") },
		"expire": func(n *node) error { return n.Expire(n.ctx, "bad") },
		"set":    func(n *node) error { return n.Set(n.ctx, "bad", "new") },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			spread := func(cfg *knell.Config) { cfg.Partitions = 4 }
			reader, writer := w.join(w.admin, spread), w.join(w.through(poisoned(forbidden)), spread)
			reader.reads("bad", "old")
			w.update("new")
			must(t, invalidate(writer))
			reader.sync().reads("bad", "new", knell.FromLoader)
			w.wantLogged("this key is not allowed")
			writer.neverLostRedis()
		})
	}
}

func TestRequestThatAlwaysFailsHoldsUpNoOther(t *testing.T) {
	for name, reply := range map[string]redisproxy.Reply{"refused": forbidden, "hung up on": ""} {
		t.Run(name, func(t *testing.T) {
			w, nats := newWorld(t), testenv.NATS(t)
			withNATS := func(cfg *knell.Config) { cfg.NATS = nats.Conn(t) }
			filler := w.join(w.admin, withNATS)
			filler.reads("bad", "old")
			filler.reads("next", "old")
			must(t, filler.client.Close())

			n := w.join(w.through(poisoned(reply)), withNATS)
			w.update("new")
			publisher, err := bus.NewPublisher(nats.Conn(t), "shop")
			must(t, err)
			must(t, publisher.InvalidateKeys(w.ctx, "c:bad"))
			must(t, publisher.InvalidateKeys(w.ctx, "c:next"))
			testenv.Eventually(t, "the requests to be committed", func() bool { return n.client.Sync(w.ctx) == nil && n.client.Stats().Pending == 0 })
			equal(t, "the state", n.client.Stats().State, knell.Healthy)

			late := w.join(w.admin)
			late.reads("bad", "new", knell.FromLoader)
			late.reads("next", "new", knell.FromLoader)
		})
	}
}

func TestRefusedKeyFailsNoOtherInItsBatch(t *testing.T) {
	w := newWorld(t)
	filler, n := w.join(w.admin), w.join(w.through(poisoned(forbidden)))
	var stored, missing []string
	for i := range 40 {
		stored, missing = append(stored, fmt.Sprint("stored", i)), append(missing, fmt.Sprint("missing", i))
	}
	_, err := filler.GetMany(w.ctx, stored...)
	must(t, err)
	values, err := n.GetMany(w.ctx, append(stored, "bad")...)
	must(t, err)
	equal(t, "values", len(values), 41)
	equal(t, "hits in L2", n.Stats().L2Hits, 40)
	n.reads("bad", "old", knell.FromL1)

	// Here it is the fill that fails: a foreign value stands in the place of a tag's index.
	must(t, w.admin.MSet(w.ctx, prefix+"m:of-foreign", "x", prefix+"t:of-foreign", w.admin.Get(w.ctx, prefix+"t:of-stored0").Val()).Err())
	_, err = n.GetMany(w.ctx, append(missing, "foreign")...)
	must(t, err)
	for _, key := range missing {
		filler.reads(key, "old", knell.FromL2)
	}
	w.wantLogged("WRONGTYPE")
	n.neverLostRedis()
}

func TestHangUpOnOneKeyIsNoOutage(t *testing.T) {
	for name, matches := range map[string]func(redisproxy.Command) bool{
		"any call": func(cmd redisproxy.Command) bool { return cmd.Names("bad") },
		"scripts":  func(cmd redisproxy.Command) bool { return cmd.IsScript() && cmd.Names("bad") },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			other, n := w.join(w.admin), w.join(w.through(redisproxy.Answer("", matches)))
			n.reads("bad alone", "old", knell.FromLoader)
			n.reads("bad alone", "old", knell.FromL1)
			other.reads("stored", "old")
			keys := []string{"a", "b", "bad", "c", "stored"}
			values, err := n.GetMany(w.ctx, keys...)
			must(t, err)
			equal(t, "values", len(values), len(keys))
			equal(t, "hits in L2", n.Stats().L2Hits, 1)
			for _, key := range []string{"a", "b", "c"} {
				other.reads(key, "old", knell.FromL2)
			}
			w.wantLogged("hung up")
			n.neverLostRedis()
		})
	}
}

func TestValueOverTheServersLimitFailsNoOther(t *testing.T) {
	w := newWorld(t, "--proto-max-bulk-len", "1mb")
	n, other := w.join(w.admin), w.join(w.admin)
	huge := strings.Repeat("x", 2<<20)
	other.reads("set", "old")
	w.update(huge)
	must(t, n.Set(w.ctx, "set", huge))
	n.reads("huge", huge)

	w.update("small")
	n.reads("k", "small")
	other.sync().reads("k", "small", knell.FromL2)
	other.reads("set", "small", knell.FromLoader)
	n.neverLostRedis()
}
