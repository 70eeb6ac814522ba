package dial

import (
	"testing"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestProxySchemeSendsReadsThroughScripts(t *testing.T) {
	server := testenv.Redis(t)
	for scheme, want := range map[string]bool{"redis": false, "redis+proxy": true} {
		r, err := NewRedis(RedisConfig{URL: scheme + "://" + server.Addr()})
		if err != nil {
			t.Fatal(err)
		}
		rdb := r.client()
		t.Cleanup(func() { _ = rdb.Close() })
		traits, err := keyspace.New(rdb, keyspace.Options{Namespace: "shop", Settings: coherence.Settings{Partitions: 1, MaxStaleness: time.Second}}).Examine(t.Context(), 0)
		if err != nil || traits.Relayed != want || traits.Opaque {
			t.Errorf("%s: got %+v, %v", scheme, traits, err)
		}
	}
}
