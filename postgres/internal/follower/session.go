package follower

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"golang.org/x/sync/errgroup"

	"github.com/knell/knell/postgres/internal/catalog"
	"github.com/knell/knell/postgres/internal/decode"
	"github.com/knell/knell/postgres/internal/pgdial"
)

// These end a session, and its slot even if that is permanent.
var (
	// A transaction that was open during the edit may have written rows that the
	// publication leaves out. Making a slot waits for all such transactions.
	errPublication   = errors.New("the publication was edited")
	errDiscontinuous = errors.New("the slot does not go on from where this follower's work ended")
	// It would fail at the same place again, as on a value that has no form in UTF-8.
	errUnreadable = errors.New("the server cannot send the log")
)

// session is the life of one slot, or of one use of a permanent slot.
type session struct {
	*Follower
	// cause is why it clears, unless it inherits another's work.
	cause decode.Cause

	// control belongs to the heartbeats once they run, and gate to delivery.
	control     *pgx.Conn
	server      catalog.Server
	gate        gate
	replication *pgconn.PgConn
	slot        slot

	catalog atomic.Pointer[catalog.Catalog]
	beats   beats
	inbox   inbox
	peer    peer
	// confirmed is the position of the last heartbeat before which all is done.
	confirmed atomic.Uint64
	report    signal
}

// signal wakes one goroutine.
type signal chan struct{}

func (s signal) send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

func (s *session) run(ctx context.Context) (err error) {
	defer s.close()
	if err := s.connect(ctx); err != nil {
		return err
	}
	if err = s.takeSlot(ctx); err == nil {
		err = s.follow(ctx)
	}
	if s.slot.permanent && (errors.Is(err, errPublication) || errors.Is(err, errDiscontinuous) || errors.Is(err, errUnreadable)) {
		pgdial.Close(s.replication)
		s.dropSlot(ctx, s.slot.name)
	}
	return err
}

func (s *session) follow(ctx context.Context) error {
	s.report, s.inbox.filled, s.inbox.urgent = make(signal, 1), make(signal, 1), make(signal, 1)
	s.inbox.limit = s.tuning.maxBacklog
	s.beats.start()
	resumeDigest := s.digest(s.catalog.Load())

	group, ctx := errgroup.WithContext(ctx)
	// Closing is what lets the server shut down, and frees the slot.
	defer context.AfterFunc(ctx, func() { _ = s.replication.Conn().Close() })()
	group.Go(func() error { return s.read(resumeDigest) })
	group.Go(func() error { return s.reportProgress(ctx) })
	group.Go(func() error { return s.sendHeartbeats(ctx) })
	group.Go(func() error { return s.deliver(ctx) })
	return group.Wait()
}

func (s *session) connect(ctx context.Context) (err error) {
	if s.control, err = s.Primary.Connect(ctx); err != nil {
		return err
	}
	if s.server, err = readServer(ctx, s.control); err != nil {
		return err
	}
	return errors.Join(s.server.CheckWALLevel(), s.server.CheckRole())
}

func readServer(ctx context.Context, conn *pgx.Conn) (catalog.Server, error) {
	ctx, cancel := context.WithTimeout(ctx, pgdial.Timeout)
	defer cancel()
	return catalog.ReadServer(ctx, conn)
}

func (s *session) close() {
	if s.replication != nil {
		pgdial.Close(s.replication)
	}
	s.gate.close()
	if s.control != nil {
		pgdial.Close(s.control.PgConn())
	}
}

// publish edits the publication until it fits the rules. It returns the latest
// catalogue even with an error.
func (s *session) publish(ctx context.Context, c *catalog.Catalog, prune bool) (*catalog.Catalog, error) {
	ctx, cancel := context.WithTimeout(ctx, pgdial.Timeout)
	defer cancel()
	var failed error
	// Another follower may be making the same edit.
	for tries := 0; ; tries++ {
		sql := c.PublicationSQL(prune)
		if len(sql) == 0 {
			return c, nil
		} else if tries == 2 {
			return c, fmt.Errorf("cannot edit the publication: %w; run this as the tables' owner:%s",
				cmp.Or(failed, errors.New("something else edits it too")), catalog.Script(sql))
		}
		if _, failed = s.control.Exec(ctx, strings.Join(sql, "; ")); failed == nil {
			s.Log.Info("edited the publication", "sql", strings.Join(sql, "; "))
		}
		next, err := c.Refresh(ctx, s.control)
		if err != nil {
			return c, err
		}
		c = next
	}
}

const previewSuffix = "_dry_run"

func (f *Follower) dropPreviewPublication() {
	if !strings.HasSuffix(f.publication, previewSuffix) {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), pgdial.Timeout)
	defer cancel()
	sql := "DROP PUBLICATION IF EXISTS " + f.publication
	conn, err := f.Primary.Connect(ctx)
	if err == nil {
		defer pgdial.Close(conn.PgConn())
		_, err = conn.Exec(ctx, sql)
	}
	if err != nil {
		f.Log.Warn("the dry run's publication is left behind", "fix", sql, "error", err)
	}
}
