package follower

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/postgres/internal/decode"
	"github.com/knell/knell/postgres/internal/pgdial"
)

// read decodes the stream until its connection closes. It uses only the reading
// half of the connection, and reportProgress only the writing half.
func (s *session) read(resumeDigest string) error {
	decoder := decode.New(decode.Options{
		Rules: s.Rules, Namespace: s.Namespace, MaxNames: s.tuning.maxNames, Catalog: s.catalog.Load, Malformed: s.malformed,
	})
	for unproven := s.slot.resumedAt != 0; ; {
		data, err := s.receive()
		if pgdial.Code(err) == pgdial.UndefinedObject {
			return fmt.Errorf("%w: %w", errPublication, err)
		} else if failed, ok := errors.AsType[*pgconn.PgError](err); ok && failed.SeverityUnlocalized == "ERROR" {
			return fmt.Errorf("%w: %w", errUnreadable, err)
		} else if err != nil {
			return fmt.Errorf("read the log: %w", err)
		}
		t, err := decoder.Decode(data)
		if err != nil {
			return err
		} else if t == nil {
			continue
		}
		// A slot is confirmed up to the start of a heartbeat, which therefore comes again.
		if unproven && (t.Commit != s.slot.resumedAt || !strings.HasSuffix(t.Heartbeat, " "+resumeDigest)) {
			return errDiscontinuous
		}
		unproven = false
		if err := s.accept(t); err != nil {
			return err
		}
	}
}

// receive returns the next message of pgoutput, which is valid until the next call.
func (s *session) receive() ([]byte, error) {
	for {
		message, err := s.replication.Frontend().Receive()
		if err != nil {
			return nil, err
		}
		switch m := message.(type) {
		case *pgproto3.ErrorResponse:
			return nil, pgconn.ErrorResponseToPgError(m)
		case *pgproto3.CopyDone, *pgproto3.CommandComplete:
			return nil, errors.New("the server ended the stream")
		case *pgproto3.CopyData:
			if len(m.Data) > 0 && m.Data[0] == pglogrepl.XLogDataByteID {
				entry, err := pglogrepl.ParseXLogData(m.Data[1:])
				return entry.WALData, err
			}
		}
	}
}

func (s *session) accept(t *decode.Transaction) error {
	c := &commit{Transaction: t, arrived: time.Now(), beat: s.beats.claim(t.Heartbeat)}
	if t.Rows > 0 || !t.Empty() {
		s.status.update(func(stats *Stats) { stats.Transactions, stats.Rows = stats.Transactions+1, stats.Rows+t.Rows })
	}
	switch {
	case c.beat != nil:
		c.beat.position, c.hidden = t.Commit, c.beat.open
		c.AddClear(c.beat.Clear, c.beat.Causes...)
	case t.Empty() && (s.Preview == nil || t.Rows == 0):
		return nil
	case t.XID != 0:
		c.hidden = []uint32{t.XID}
	}
	return s.inbox.put(c)
}

func (s *session) malformed(err error) {
	var n int64
	s.status.update(func(stats *Stats) { stats.Malformed++; n = stats.Malformed })
	// Any role can send them, so not all are logged.
	if limits.WorthLogging(n) {
		s.Log.Warn("a message in the log is malformed; what could be read of it is invalidated", "error", err, "count", n)
	}
}

// reportProgress lets the server free its log. It writes often enough that no
// keepalive needs an answer of its own.
func (s *session) reportProgress(ctx context.Context) error {
	ticker := time.NewTicker(min(time.Second, s.tuning.silence/4))
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-ticker.C:
		case <-s.report:
		}
		update := pglogrepl.StandbyStatusUpdate{WALWritePosition: pglogrepl.LSN(s.confirmed.Load())}
		if err := pglogrepl.SendStandbyStatusUpdate(ctx, s.replication, update); err != nil {
			return fmt.Errorf("write to the replication connection: %w", err)
		}
	}
}
