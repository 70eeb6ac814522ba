package follower

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"
)

// snapshot says which transactions have ended. The log has only the low 32 bits of their ids.
type snapshot struct {
	xmax    uint32
	running []uint32
}

func takeSnapshot(ctx context.Context, conn *pgx.Conn) (snapshot, error) {
	var text string
	if err := conn.QueryRow(ctx, "SELECT pg_current_snapshot()::text").Scan(&text); err != nil {
		return snapshot{}, fmt.Errorf("take a snapshot: %w", err)
	}
	return parseSnapshot(text)
}

// parseSnapshot reads xmin:xmax:xip,xip.
func parseSnapshot(text string) (snapshot, error) {
	var ids []uint32
	for field := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ':' || r == ',' }) {
		id, err := strconv.ParseUint(field, 10, 64)
		if err != nil {
			return snapshot{}, fmt.Errorf("read a snapshot: %w", err)
		}
		ids = append(ids, uint32(id))
	}
	if len(ids) < 2 {
		return snapshot{}, fmt.Errorf("read a snapshot: %q is too short", text)
	}
	return snapshot{ids[1], ids[2:]}, nil
}

// ended is for top-level transactions, which are all that the log names.
func (s snapshot) ended(xid uint32) bool {
	return int32(xid-s.xmax) < 0 && !slices.Contains(s.running, xid)
}

// openTransactions lists all that have written and not ended.
func openTransactions(ctx context.Context, conn *pgx.Conn) ([]uint32, error) {
	// A snapshot lists only those that are older than one that has ended.
	if _, err := conn.Exec(ctx, "SELECT pg_current_xact_id()"); err != nil {
		return nil, fmt.Errorf("take a snapshot: %w", err)
	}
	s, err := takeSnapshot(ctx, conn)
	return s.running, err
}
