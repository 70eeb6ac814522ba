package scenarios

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/minio/highwayhash"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/testkit/testenv"
)

const (
	longStreamMessages, longStreamRequests = 16_000, 1_000
	longStreamKeys                         = 8
)

// joinLongStream returns a warm instance that has read a long stream and is cut
// from NATS. The oldest requests name the warm keys, and must not be taken for new.
func (f *fleet) joinLongStream() *node {
	f.t.Helper()
	a := f.join()
	events, err := f.nc.SubscribeSync("knell.shop.event")
	must(f.t, err)
	for key := range longStreamRequests {
		must(f.t, f.nc.Publish("knell.shop.invalidate", fmt.Appendf(nil, `{"keys":["product:%d"]}`, key)))
	}
	f.awaitStored(longStreamRequests)
	f.awaitRequestsDone()

	// An event may come any number of times, and copies are quick to make.
	must(f.t, a.client.InvalidateKeys(f.ctx, "other:1"))
	var event []byte
	for !bytes.Contains(event, []byte("other:1")) {
		m, err := events.NextMsgWithContext(f.ctx)
		must(f.t, err)
		event = m.Data
	}
	must(f.t, events.Unsubscribe())
	for stored := uint64(longStreamRequests); stored < longStreamMessages; stored += 1000 {
		for range 1000 {
			must(f.t, f.nc.Publish("knell.shop.event", event))
		}
		f.awaitStored(stored + 1000) // The server drops what it cannot queue.
	}
	a.sync()
	f.warm(a, longStreamKeys)
	a.cutNATS()
	return a
}

// expectCheapReturn has key 0 requested before the instance reconnects. It must
// find that request without reading the stream again, and stay warm.
func (f *fleet) expectCheapReturn(a *node) {
	f.t.Helper()
	f.db.put(0, "new")
	must(f.t, f.publisher().InvalidateKeys(f.ctx, "product:0"))
	before := a.nc.Stats().InMsgs
	a.healNATS()
	a.sync()
	a.pause()
	a.sync()
	atMost(f.t, "messages received", a.nc.Stats().InMsgs-before, 500)
	for key := 1; key < longStreamKeys; key++ {
		a.expect(key, "old", knell.FromL1)
	}
	f.join(withoutNATS).expect(0, "new")
	a.expect(0, "new")
}

func TestLongStreamIsNotReadAgainAfterARewind(t *testing.T) {
	t.Parallel()
	for name, refill := range map[string]int{"left shorter": 0, "grown past its old end": 20} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			a := f.joinLongStream()
			restore := f.snapshotStream()
			a.healNATS()
			for range 5 {
				must(t, f.publisher().InvalidateKeys(f.ctx, "other:2"))
			}
			a.sync()
			a.cutNATS()

			restore()
			for range refill {
				must(t, f.publisher().InvalidateKeys(f.ctx, "other:3"))
			}
			f.expectCheapReturn(a)
		})
	}
}

func TestLongStreamIsNotReadAgainWhenItsCreationTimeChanges(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	a := f.joinLongStream()
	f.redateStream()
	f.expectCheapReturn(a)
}

// redateStream restarts NATS with a new creation time on the stream and all else
// unchanged, as versions 2.10 and 2.12 do after the stream was edited.
func (f *fleet) redateStream() {
	f.t.Helper()
	before, reconnects := f.stream().CachedInfo(), f.nc.Stats().Reconnects
	dir := filepath.Join(f.nats.Server().JetStreamConfig().StoreDir, "$G", "streams", before.Config.Name)
	f.nats.Stop()

	raw, err := os.ReadFile(filepath.Join(dir, "meta.inf"))
	must(f.t, err)
	var meta map[string]json.RawMessage
	must(f.t, json.Unmarshal(raw, &meta))
	created := time.Now().UTC()
	meta["Created"], err = created.MarshalJSON()
	must(f.t, err)
	raw, err = json.Marshal(meta)
	must(f.t, err)
	must(f.t, os.WriteFile(filepath.Join(dir, "meta.inf"), raw, 0o600))

	// The server ignores a stream whose checksum is wrong.
	key := sha256.Sum256([]byte(before.Config.Name))
	sum, err := highwayhash.New64(key[:])
	must(f.t, err)
	sum.Write(raw)
	must(f.t, os.WriteFile(filepath.Join(dir, "meta.sum"), hex.AppendEncode(nil, sum.Sum(nil)), 0o600))

	must(f.t, f.nats.Restart(f.ctx))
	testenv.Eventually(f.t, "NATS to reconnect", func() bool { return f.nc.Stats().Reconnects > reconnects && f.nc.IsConnected() })
	after := f.stream().CachedInfo()
	equal(f.t, "the stream's creation time", after.Created.UnixNano(), created.UnixNano())
	equal(f.t, "the stream's messages", after.State.Msgs, before.State.Msgs)
}
