package follower

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"

	"github.com/knell/knell/postgres/internal/catalog"
	"github.com/knell/knell/postgres/internal/pgdial"
)

// gate holds a commit back until every loader would see it. A commit is in the
// log before it is visible, and a load in between would cache the old row for good.
type gate struct {
	server   catalog.Server
	primary  *pgx.Conn
	replicas []*replica
	// started has the times of the replicas' last starts and crashes when the gate opened.
	started []string
}

type replica struct {
	*pgdial.Server
	// conn is nil while it is out of reach.
	conn *pgx.Conn
	// isPrimary is set if the address leads to the primary, as it may after a failover.
	isPrimary bool
	err       error
	retryAt   time.Time
}

func (g *gate) open(ctx context.Context, server catalog.Server, primary *pgdial.Server, replicas []*pgdial.Server) (err error) {
	if g.primary, err = primary.Connect(ctx); err != nil {
		return err
	}
	if g.server, err = readServer(ctx, g.primary); err != nil {
		return err
	} else if !g.server.Is(server) {
		return fmt.Errorf("two connections to %s reached different servers", primary)
	}
	for _, address := range replicas {
		r := &replica{Server: address}
		g.replicas = append(g.replicas, r)
		started, err := r.connect(ctx, g.server)
		if err != nil {
			return err
		}
		g.started = append(g.started, started)
	}
	slices.Sort(g.started)
	return nil
}

func (g *gate) close() {
	for _, r := range g.replicas {
		r.disconnect()
	}
	if g.primary != nil {
		pgdial.Close(g.primary.PgConn())
	}
}

func (r *replica) connect(ctx context.Context, primary catalog.Server) (started string, err error) {
	if r.conn, err = r.Connect(ctx); err != nil {
		return "", fmt.Errorf("replica: %w", err)
	}
	server, err := readServer(ctx, r.conn)
	if r.isPrimary = server.Is(primary); err == nil {
		err = server.CheckReplicaOf(primary)
	}
	if err != nil {
		r.disconnect()
		return "", fmt.Errorf("%s: %w", r.Server, err)
	}
	return server.Started + server.Crashed, nil
}

func (r *replica) disconnect() {
	if r.conn != nil {
		pgdial.Close(r.conn.PgConn())
		r.conn = nil
	}
}

// visible returns how many of the first commits the primary shows.
func (g *gate) visible(ctx context.Context, commits []*commit) (int, error) {
	hidden := func(c *commit) bool { return len(c.hidden) > 0 }
	if slices.ContainsFunc(commits, hidden) {
		ctx, cancel := context.WithTimeout(ctx, pgdial.Timeout)
		defer cancel()
		s, err := takeSnapshot(ctx, g.primary)
		if err != nil {
			return 0, err
		}
		for _, c := range commits {
			c.hidden = slices.DeleteFunc(c.hidden, s.ended)
		}
	}
	return countUntil(commits, hidden), nil
}

func countUntil(commits []*commit, stop func(*commit) bool) int {
	if n := slices.IndexFunc(commits, stop); n >= 0 {
		return n
	}
	return len(commits)
}

// replayed returns the position that all replicas have reached.
func (g *gate) replayed(ctx context.Context, retry time.Duration) (position pglogrepl.LSN, err error) {
	position = math.MaxUint64
	for _, r := range g.replicas {
		if r.conn == nil && time.Now().After(r.retryAt) {
			_, r.err = r.connect(ctx, g.server)
			r.retryAt = time.Now().Add(retry)
		}
		if r.conn != nil {
			var reached pglogrepl.LSN
			if reached, r.err = r.replayed(ctx); r.err != nil {
				r.disconnect()
			}
			position = min(position, reached)
		}
		err = errors.Join(err, r.err)
	}
	return position, err
}

func (r *replica) replayed(ctx context.Context) (position pglogrepl.LSN, err error) {
	if r.isPrimary {
		return math.MaxUint64, nil
	}
	ctx, cancel := context.WithTimeout(ctx, pgdial.Timeout)
	defer cancel()
	var standby bool
	if err := r.conn.QueryRow(ctx, "SELECT pg_last_wal_replay_lsn()::text, pg_is_in_recovery()").Scan(&position, &standby); err != nil {
		return 0, fmt.Errorf("replica %s: %w", r.Server, err)
	} else if !standby {
		return 0, fmt.Errorf("replica %s has been promoted", r.Server)
	}
	return position, nil
}
