package snapshot_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/knell/knell"
)

func TestColdReadersShareOneLoad(t *testing.T) {
	db := newTable("b=1 a=1")
	alone(t, over(db), func(t *testing.T, n *node) {
		g := db.hold()
		var reads []<-chan string
		for range 20 {
			reads = append(reads, n.startList())
		}
		synctest.Wait()
		close(g.open)
		for _, read := range reads {
			equal(t, "List", <-read, "a=1 b=1")
		}
		n.holds("a=1 b=1")
		equal(t, "calls", db.calls(), [2]int{1, 0})
	})
}

func TestFirstReadAfterTheIntervalRefreshesInTheBackground(t *testing.T) {
	db := newTable("a=1")
	alone(t, over(db), func(t *testing.T, n *node) {
		must(t, n.Preload(n.ctx))
		db.set("a=2 b=2")
		pass(2*time.Minute - 1)
		n.holds("a=1")
		pass(time.Minute)
		equal(t, "calls without a read", db.calls(), [2]int{1, 0})

		g := db.hold()
		n.holds("a=1")
		<-g.reached
		n.holds("a=1")
		close(g.open)
		synctest.Wait()
		n.holds("a=2 b=2")
		equal(t, "calls", db.calls(), [2]int{2, 0})
	})
}

func TestZeroIntervalRefreshesOnlyOnRequest(t *testing.T) {
	db := newTable("a=1")
	opts := over(db)
	opts.Interval = new(time.Duration(0))
	alone(t, opts, func(t *testing.T, n *node) {
		n.refresh()
		db.set("a=2")
		pass(48 * time.Hour)
		n.holds("a=1")
		synctest.Wait()
		equal(t, "calls", db.calls(), [2]int{1, 0})
		n.refresh()
		n.holds("a=2")

		// An Expire is not lost to a source that fails once.
		db.set("a=3")
		db.fail(errDown)
		n.expire()
		n.lists("a=2")
		pass(10 * time.Second)
		db.fail(nil)
		n.lists("a=2")
		synctest.Wait()
		n.holds("a=3")
	})
}

func TestReadAfterLongIdlenessWaitsForTheRefresh(t *testing.T) {
	db := newTable("a=1")
	alone(t, over(db), func(_ *testing.T, n *node) {
		n.holds("a=1")
		db.set("a=2")
		pass(12 * time.Minute)
		n.holds("a=2")

		db.fail(errDown)
		pass(48 * time.Hour)
		n.holds("a=2")
	})
}

func TestUnlistedRecordStaysForTheTTL(t *testing.T) {
	db := newTable("a=1 b=1 c=1 d=1")
	opts := over(db)
	opts.Interval = new(time.Duration(0))
	alone(t, opts, func(_ *testing.T, n *node) {
		n.refresh()
		pass(time.Hour)
		db.set("b=2")
		n.refresh()
		n.holds("a=1 b=2 c=1 d=1")

		// Neither a refresh nor an Expire restarts or ends the time.
		pass(10*time.Minute - 1)
		db.set("b=2 c=3")
		n.expire()
		n.refresh()
		n.holds("a=1 b=2 c=3 d=1")
		pass(1)
		n.holds("b=2 c=3")
		n.getFails("a", knell.ErrNotFound)
	})
}

func TestOlderRefreshDoesNotReplaceANewer(t *testing.T) {
	db := newTable("a=1")
	alone(t, over(db), func(t *testing.T, n *node) {
		n.refresh()
		g, done := db.hold(), make(chan error)
		go func() { done <- n.Refresh(n.ctx) }()
		<-g.reached
		db.set("a=2")
		n.refresh()
		close(g.open)
		must(t, <-done)
		n.holds("a=2")
	})
}

func TestRefreshDoesNotSettleForAnEarlierLoad(t *testing.T) {
	db := newTable("a=1")
	alone(t, over(db), func(t *testing.T, n *node) {
		g, done := db.hold(), make(chan error)
		read := n.startList()
		<-g.reached
		db.set("a=2")
		go func() { done <- n.Refresh(n.ctx) }()
		synctest.Wait()
		close(g.open)
		must(t, <-done)
		n.holds("a=2")
		<-read
	})
}

func TestReaderCancelsAlone(t *testing.T) {
	db := newTable("a=1")
	alone(t, over(db), func(t *testing.T, n *node) {
		g := db.hold()
		ctx, cancel := context.WithTimeout(n.ctx, time.Second)
		defer cancel()
		wantErr(t, n.Preload(ctx), context.DeadlineExceeded)
		close(g.open)
		n.holds("a=1")
		equal(t, "calls", db.calls(), [2]int{1, 0})
	})
}

func TestCloseEndsReads(t *testing.T) {
	db := newTable("a=1")
	alone(t, over(db), func(t *testing.T, n *node) {
		g := db.hold()
		read := n.startList()
		<-g.reached
		must(t, n.client.Close())
		equal(t, "the waiting read", <-read, knell.ErrClosed.Error())
		n.getFails("a", knell.ErrClosed)
		wantErr(t, n.Refresh(n.ctx), knell.ErrClosed)
	})
}

func TestReadAllocatesNothing(t *testing.T) {
	n := open(t, knell.Config{}, over(newTable("a=1")))
	n.holds("a=1")
	equal(t, "allocations", testing.AllocsPerRun(1000, func() { _, _ = n.Get(n.ctx, "a") }), 0)
}
