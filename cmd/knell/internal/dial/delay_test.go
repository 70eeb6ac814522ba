package dial

import (
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/internal/testkit/topology"
)

const delay = 100 * time.Millisecond

func delayedPipe(t *testing.T) (near, far net.Conn) {
	near, far = net.Pipe()
	near, _ = delayer(delay).wrap(near, nil)
	t.Cleanup(func() { _ = near.Close() })
	return near, far
}

func TestDelaysDoNotAddUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := delayedPipe(t)
		began := time.Now()
		_ = near.SetWriteDeadline(began.Add(delay / 2))
		buf := make([]byte, 1)
		for _, buf[0] = range []byte("abc") {
			if _, err := near.Write(buf); err != nil {
				t.Fatal(err)
			}
		}
		got := make([]byte, 3)
		if _, err := io.ReadFull(far, got); err != nil || string(got) != "abc" || time.Since(began) != delay {
			t.Errorf("got %q, %v after %v", got, err, time.Since(began))
		}
	})
}

func TestAWriteThatFindsNoRoomKeepsItsDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, _ := delayedPipe(t)
		_ = near.SetDeadline(time.Now().Add(time.Second))
		var err error
		for i := 0; i < maxHeldWrites+2 && err == nil; i++ {
			_, err = near.Write([]byte{0})
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("got %v", err)
		}
	})
}

func isDelayed(t *testing.T, ping func() error) {
	t.Helper()
	for range 2 { // The first may include a handshake.
		began := time.Now()
		if err := ping(); err != nil || time.Since(began) < delay {
			t.Errorf("got %v after %v", err, time.Since(began))
		}
	}
}

func TestDelayReachesEachKindOfRedis(t *testing.T) {
	for kind, url := range map[string]func(*testing.T) string{
		"single": func(t *testing.T) string { return "redis://" + testenv.Redis(t).Addr() },
		"sentinel": func(t *testing.T) string {
			return "redis+sentinel://" + strings.Join(testenv.RedisSentinel(t).Addrs(), ",") + "/" + topology.MasterName
		},
		// The client has to discover the other nodes.
		"cluster": func(t *testing.T) string { return "redis+cluster://" + testenv.RedisCluster(t, 0).Addrs()[0] },
	} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			r, err := NewRedis(RedisConfig{URL: url(t)})
			if err != nil {
				t.Fatal(err)
			}
			r.Delay(delay)
			client := r.Client()
			defer func() { _ = client.Close() }()
			for _, key := range []string{"a", "b", "c"} { // One in each third of the slots.
				isDelayed(t, func() error {
					if err := client.Get(t.Context(), key).Err(); !errors.Is(err, redis.Nil) {
						return err
					}
					return nil
				})
			}
		})
	}
}

func TestDelayReachesNATS(t *testing.T) {
	n, err := NewNATS(NATSConfig{URL: testenv.NATS(t).URL()})
	if err != nil {
		t.Fatal(err)
	}
	n.Delay(delay)
	nc, err := n.Connect()
	if err != nil {
		t.Fatal(err)
	}
	defer nc.Close()
	isDelayed(t, nc.Flush)
}
