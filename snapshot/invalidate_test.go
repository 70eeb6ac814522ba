package snapshot_test

import (
	"context"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/knell/knell"
)

func TestInvalidationKillsAllThatTheViewKept(t *testing.T) {
	up, down := newTable("a=1 retained=1"), newTable("theirs=1")
	alone(t, over(up, down), func(t *testing.T, n *node) {
		n.refresh()
		up.hide("found=1")
		n.gets("found", "1")
		n.getFails("new", knell.ErrNotFound)
		up.set("a=2")
		down.fail(errDown)
		wantErr(t, n.Refresh(n.ctx), errDown)
		n.holds("a=2 found=1 retained=1 theirs=1")

		up.hide("new=3")
		n.invalidate()
		n.holds("a=2")
		n.gets("new", "3")
	})
}

func TestReadsAfterAnInvalidationWaitOrFail(t *testing.T) {
	db := newTable("a=1")
	alone(t, over(db), func(t *testing.T, n *node) {
		n.holds("a=1")
		db.fail(errDown)
		n.invalidate()
		n.getFails("a", errDown)
		_, err := n.Len(n.ctx)
		wantErr(t, err, errDown)

		db.fail(nil)
		db.set("a=2")
		g := db.hold()
		read := n.startList()
		synctest.Wait()
		equal(t, "reads that did not wait", len(read), 0)
		close(g.open)
		equal(t, "List", <-read, "a=2")
	})
}

func TestOvertakenBackgroundRefreshRunsAgain(t *testing.T) {
	db := newTable("a=1 b=1")
	alone(t, over(db), func(t *testing.T, n *node) {
		n.refresh()
		g := db.hold()
		n.expire()
		n.lists("a=1 b=1")
		<-g.reached
		db.set("a=2")
		n.invalidate()
		close(g.open)
		synctest.Wait()
		equal(t, "calls with no reader", db.calls(), [2]int{3, 0})
		n.holds("a=2")
		equal(t, "calls", db.calls(), [2]int{3, 0})
	})
}

func TestOvertakenRefreshDoesNotReachTheNextView(t *testing.T) {
	db := newTable("a=1 b=1")
	alone(t, over(db), func(t *testing.T, n *node) {
		n.refresh()
		g, done := db.hold(), make(chan error)
		go func() { done <- n.Refresh(n.ctx) }()
		<-g.reached
		db.set("a=2")
		n.invalidate()
		n.holds("a=2")
		db.set("a=3")
		close(g.open)
		must(t, <-done)
		n.holds("a=3")
	})
}

func TestExpireDuringARefreshIsNotLost(t *testing.T) {
	db := newTable("a=1")
	alone(t, over(db), func(_ *testing.T, n *node) {
		n.refresh()
		db.set("a=2")
		g := db.hold()
		n.expire()
		n.lists("a=1")
		<-g.reached
		db.set("a=3")
		n.expire()
		close(g.open)
		synctest.Wait()

		g = db.hold()
		n.lists("a=2")
		close(g.open)
		synctest.Wait()
		n.holds("a=3")
	})
}

func TestWaitingReadDoesNotGetAViewKilledMeanwhile(t *testing.T) {
	db := newTable("a=1 b=1")
	alone(t, over(db), func(t *testing.T, n *node) {
		n.refresh()
		pass(time.Hour)
		db.fail(errDown)
		g := db.hold()
		read := n.startList()
		<-g.reached
		db.fail(nil)
		db.set("a=2")
		n.invalidate()
		close(g.open)
		equal(t, "List", <-read, "a=2")
	})
}

func TestOvertakenFetchOneDoesNotJoinTheNextView(t *testing.T) {
	db := newTable("a=1")
	alone(t, over(db), func(t *testing.T, n *node) {
		n.refresh()
		db.hide("b=1")
		g, done := db.hold(), make(chan error)
		go func() {
			_, err := n.Get(n.ctx, "b")
			done <- err
		}()
		<-g.reached
		db.hide("")
		n.invalidate()
		n.getFails("b", knell.ErrNotFound)
		close(g.open)
		must(t, <-done)
		n.holds("a=1")
		n.getFails("b", knell.ErrNotFound)
	})
}

// hooked runs a function in each FetchAll.
type hooked struct {
	*table
	hook func()
}

func (h *hooked) FetchAll(ctx context.Context) ([]row, error) {
	defer h.hook()
	return h.table.FetchAll(ctx)
}

func TestReadEndsThoughEveryLoadIsOvertaken(t *testing.T) {
	src := &hooked{table: newTable("a=1")}
	alone(t, over(src), func(t *testing.T, n *node) {
		src.hook = func() {
			time.Sleep(time.Second)
			_ = n.client.InvalidateTags(n.ctx, n.Tag()) // Only Close fails it.
			time.Sleep(time.Second)
		}
		n.lists("a=1")
		must(t, n.client.Close())
		pass(time.Minute)
	})
}

func TestNoReadSeesAnInvalidatedRecord(t *testing.T) {
	db := newTable("0=0")
	n := open(t, knell.Config{}, over(db))
	var committed atomic.Int64
	var readers sync.WaitGroup
	const last = 300
	for i := range 4 {
		readers.Go(func() {
			for floor := int64(0); floor < last; {
				floor = committed.Load()
				if i == 0 {
					_ = n.Refresh(n.ctx) // It may be overtaken too often.
				}
				list, err := n.List(n.ctx)
				if err != nil || len(list) == 0 {
					t.Errorf("List: %v, %v", list, err)
				}
				for _, r := range list {
					if version, _ := strconv.ParseInt(r.Key, 10, 64); version < floor {
						t.Errorf("got record %d after invalidation %d", version, floor)
					}
				}
			}
		})
	}
	for version := 1; version <= last; version++ {
		db.set(strconv.Itoa(version) + "=0")
		n.expire()
		n.refresh()
		n.invalidate()
		committed.Store(int64(version))
	}
	readers.Wait()
}
