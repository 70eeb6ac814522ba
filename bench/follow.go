package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/knell/knell"
)

// followCommit gives each contender a database, so that the follower's does not decode the other's writes.
func followCommit(l *lab) error {
	followed, plain := l.startDatabase(2), l.startDatabase(2)
	ours, theirs := newGroup(l, knell.Config{Namespace: "followed"}, 1), newGroup(l, knell.Config{Namespace: "plain"}, 1)
	l.follow(ours.sender, followed.url(), "local")
	check(ours.clients[0].SyncSource(l.ctx, source))

	turn := func(g *group, db *database, afterCommit func() error) contender {
		return l.each(func() time.Duration {
			get(g.readers[0].Get(l.ctx, 1))
			took := g.arrived.time(1, func() error {
				get(db.conn.Exec(l.ctx, updateRow, 1))
				return afterCommit()
			})
			if _, err := g.readers[0].Peek(l.ctx, 1); !errors.Is(err, knell.ErrMiss) {
				check(fmt.Errorf("the key is still in L1: %w", err))
			}
			return took
		})
	}
	s := l.compare(
		turn(ours, followed, func() error { return nil }),
		turn(theirs, plain, func() error { return theirs.sender.InvalidateKeys(l.ctx, "local:1") }))
	l.report.add(row{"Followed commit until gone elsewhere, p50", "commit, then Invalidate", duration, s[0].median(), s[1].median(), 2})
	l.report.add(row{"Followed commit until gone elsewhere, p99", "commit, then Invalidate", duration, s[0].at(0.99), s[1].at(0.99), 0})
	return nil
}

// bareReader takes pgoutput's messages off the connection, and looks at one byte of each.
type bareReader struct {
	// rows counts those of the transactions that have ended.
	rows atomic.Int64
}

func startBareReader(l *lab, db *database) *bareReader {
	db.exec("CREATE PUBLICATION bare FOR TABLE items")
	// It sends no replies. A timeout of zero would put the server on a slower path for each row.
	conn := get(pgconn.Connect(l.ctx, db.url()+"&replication=database&wal_sender_timeout=1d"))
	var reading sync.WaitGroup
	l.later(func() error { defer reading.Wait(); return conn.Conn().Close() })
	get(pglogrepl.CreateReplicationSlot(l.ctx, conn, "bare", "pgoutput", pglogrepl.CreateReplicationSlotOptions{Temporary: true, SnapshotAction: "NOEXPORT_SNAPSHOT"}))
	check(pglogrepl.StartReplication(l.ctx, conn, "bare", 0, pglogrepl.StartReplicationOptions{PluginArgs: []string{"proto_version '1'", "publication_names 'bare'"}}))
	r := &bareReader{}
	reading.Go(func() {
		const header = 25
		for rows := int64(0); ; {
			message, err := conn.Frontend().Receive()
			if err != nil {
				return
			}
			if m, ok := message.(*pgproto3.CopyData); ok && m.Data[0] == pglogrepl.XLogDataByteID {
				switch pglogrepl.MessageType(m.Data[header]) {
				case pglogrepl.MessageTypeUpdate:
					rows++
				case pglogrepl.MessageTypeCommit:
					r.rows.Store(rows)
				}
			}
		}
	})
	return r
}

// logSender is the server's process for one slot.
type logSender int

func (db *database) logSender(slots string) logSender {
	s := logSender(db.number("SELECT active_pid FROM pg_replication_slots WHERE slot_name LIKE '" + slots + "'"))
	db.l.later(s.resume)
	return s
}

func (s logSender) pause() error  { return syscall.Kill(int(s), syscall.SIGSTOP) }
func (s logSender) resume() error { return syscall.Kill(int(s), syscall.SIGCONT) }

// followRows pauses both readers' senders while it writes, so that the writer's
// speed is no limit. Each then has the same stretch of log, and the machine, to itself.
func followRows(l *lab) error {
	const rows = 100_000
	db := l.startDatabase(rows)
	bare, follower := startBareReader(l, db), l.follow(l.open(knell.Config{Namespace: "rows"}), db.url(), "item")
	senders := [2]logSender{db.logSender("knell%"), db.logSender("bare")}

	for _, shape := range []struct {
		work      string
		size      int
		collapsed bool
	}{
		{"1 a transaction, each key invalidated", 1, false},
		{"1,000 a transaction, each key invalidated", 1000, false},
		{"100,000 a transaction, collapsed into a clear", rows, true},
	} {
		var rates [2]samples
		for round := range (l.rounds + 1) / 2 {
			check(errors.Join(senders[0].pause(), senders[1].pause()))
			db.exec(fmt.Sprintf(`DO $$ BEGIN FOR low IN 0..%d BY %d LOOP
UPDATE items SET version = version + 1 WHERE id >= low AND id < low + %[2]d; COMMIT; END LOOP; END $$`, rows-1, shape.size))
			before, bareBefore := follower.Stats(), bare.rows.Load()
			behind := false
			done := [2]func() bool{func() bool {
				now := follower.Stats()
				check(now.Err)
				if behind = now.Clears["backlog"] > before.Clears["backlog"]; behind {
					return true
				}
				if shape.collapsed {
					return now.Clears["bulk"] > before.Clears["bulk"]
				}
				return now.Names-before.Names >= rows
			}, func() bool { return bare.rows.Load()-bareBefore >= rows }}
			for n := range senders {
				i, began := (n+round)%2, time.Now()
				check(senders[i].resume())
				l.await("the last row", done[i])
				rates[i] = append(rates[i], rows/time.Since(began).Seconds())
			}
			if behind {
				fmt.Fprintf(os.Stderr, "bench: %s: the follower fell behind and cleared the cache, so this turn counts as no rows\n", shape.work)
				rates[0][round] = 0
			}
			db.exec("VACUUM items")
			// Both read past the vacuum, and are idle when they are paused.
			l.await("the end of the log", func() bool {
				return db.number("SELECT count(*) FROM pg_stat_replication WHERE sent_lsn < pg_current_wal_flush_lsn()") == 0
			})
		}
		slices.Sort(rates[0])
		slices.Sort(rates[1])
		l.report.add(row{"Followed rows, " + shape.work, "bare pgoutput reader", perSecond, rates[0].median(), rates[1].median(), 0.8})
	}
	return nil
}
