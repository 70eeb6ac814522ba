package scenarios

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
)

// conditionalWrites each change key 1 if it still has a version.
var conditionalWrites = map[string]func(n *node, v knell.Version) error{
	"set":    func(n *node, v knell.Version) error { return second(n.CompareAndSet(n.ctx, 1, v, "swapped")) },
	"delete": func(n *node, v knell.Version) error { return n.CompareAndDelete(n.ctx, 1, v) },
}

// readAndWrite is the loop that callers write, cut short at a second conflict.
func (n *node) readAndWrite(write func(*node, knell.Version) error) (err error) {
	n.t.Helper()
	for range 2 {
		item, failed := n.GetItem(n.ctx, 1)
		must(n.t, failed)
		if err = write(n, item.Version); !errors.Is(err, knell.ErrConflict) {
			break
		}
	}
	return err
}

func wantFull(t *testing.T, err error) {
	t.Helper()
	wantErr(t, err, knell.ErrUnavailable)
	wantText(t, err, "out of memory")
	equal(t, "it is a conflict, which callers retry", errors.Is(err, knell.ErrConflict), false)
}

// leaveRoom limits Redis to what it uses now, and so many bytes more.
func (f *fleet) leaveRoom(bytes int) {
	f.t.Helper()
	info := redis.NewInfoCmd(f.ctx, "info", "memory")
	must(f.t, f.rdb.Process(f.ctx, info))
	var used int
	must(f.t, second(fmt.Sscan(info.Item("Memory", "used_memory"), &used)))
	must(f.t, f.rdb.ConfigSet(f.ctx, "maxmemory", fmt.Sprint(used+bytes)).Err())
}

func TestConditionalWriteSaysThatRedisIsFull(t *testing.T) {
	t.Parallel()
	for name, write := range conditionalWrites {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t, "--maxmemory-policy", "noeviction")
			a := f.join()
			f.db.put(1, "loaded")
			must(t, f.rdb.ConfigSet(f.ctx, "maxmemory", "1").Err())
			wantFull(t, a.readAndWrite(write))

			a.expect(1, "loaded") // L1 now holds a version that Redis had no room for.
			must(t, f.rdb.ConfigSet(f.ctx, "maxmemory", "0").Err())
			must(t, a.readAndWrite(write))
		})
	}
}

func TestConditionalWriteSaysThatRedisHasNoRoomForWhatWasRead(t *testing.T) {
	t.Parallel()
	for name, write := range conditionalWrites {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t, "--maxmemory-policy", "noeviction")
			a := f.join()
			f.db.put(1, strings.Repeat("x", 900<<10))
			f.leaveRoom(400 << 10)
			wantFull(t, a.readAndWrite(write))
		})
	}
}

func TestCompareAndSetLoopEndsWhenRedisFillsUnderIt(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "--maxmemory-policy", "noeviction")
	a := f.join()
	f.db.put(1, "loaded")
	a.expect(1, "loaded")
	must(t, f.rdb.ConfigSet(f.ctx, "maxmemory", "1").Err())
	must(t, a.readAndWrite(conditionalWrites["set"])) // It matches, and can only invalidate.
	wantFull(t, a.readAndWrite(conditionalWrites["set"]))
}
