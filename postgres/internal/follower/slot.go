package follower

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"

	"github.com/knell/knell/internal/poll"
	"github.com/knell/knell/postgres/internal/catalog"
	"github.com/knell/knell/postgres/internal/pgdial"
)

// slot is the one that a session holds.
type slot struct {
	name      string
	permanent bool
	// first is set for the first of the two, whose holder never makes way.
	first bool
	// resumedAt is where a permanent slot stood, or zero for a new slot.
	resumedAt pglogrepl.LSN
}

// slotRow is a slot as the server shows it. Its name is empty if it does not exist.
type slotRow struct {
	name            string
	temporary, lost bool
	// holder is the process that uses it, or zero.
	holder      uint32
	application string
	confirmed   pglogrepl.LSN
}

// slotNames gives a source two slots, and so at most two followers that hold one.
func (s *session) slotNames() [2]string {
	name := catalog.Name(s.Namespace, s.Rules.Source, s.server.Database)
	if s.Preview != nil {
		return [2]string{name + "_dry_" + strings.ToLower(rand.Text()[:6])}
	}
	return [2]string{name + "_a", name + "_b"}
}

func (s *session) readSlots(ctx context.Context, names [2]string) (slots [2]slotRow, err error) {
	ctx, cancel := context.WithTimeout(ctx, pgdial.Timeout)
	defer cancel()
	var place int
	var row slotRow
	// ForEachRow returns the error.
	rows, _ := s.control.Query(ctx, `SELECT array_position($1::text[], slot_name::text), slot_name::text, temporary, wal_status IS NOT DISTINCT FROM 'lost',
  coalesce(active_pid, 0), coalesce((SELECT application_name FROM pg_stat_get_activity(coalesce(active_pid, 0))), ''), coalesce(confirmed_flush_lsn, '0/0')::text
FROM pg_replication_slots WHERE slot_name::text = ANY ($1::text[])`, names[:])
	_, err = pgx.ForEachRow(rows, []any{&place, &row.name, &row.temporary, &row.lost, &row.holder, &row.application, &row.confirmed}, func() error {
		slots[place-1] = row
		return nil
	})
	if err != nil {
		err = fmt.Errorf("read the slots: %w", err)
	}
	return slots, err
}

// takeSlot starts the stream of one of the two slots, or returns errNoSlot.
func (s *session) takeSlot(ctx context.Context) error {
	for names := s.slotNames(); ; {
		slots, err := s.readSlots(ctx, names)
		if err != nil {
			return err
		}
		if a := slots[0]; a.name != "" && !a.temporary && a.holder == 0 && !s.Permanent && !s.warnedOfSlot {
			s.warnedOfSlot = true
			s.Log.Warn("a permanent slot is unused, and holds back the log", "fix", fmt.Sprintf("SELECT pg_drop_replication_slot('%s')", a.name))
		}
		switch {
		case slots[0].name == "" || (s.Permanent && !slots[0].temporary && slots[0].holder == 0):
			err = s.startSlot(ctx, slot{name: names[0], permanent: s.Permanent, first: true}, slots[0], slots[1])
		case slots[1].name == "":
			err = s.startSlot(ctx, slot{name: names[1]}, slots[1], slots[0])
		default:
			return errNoSlot
		}
		if code := pgdial.Code(err); code != pgdial.DuplicateObject && code != pgdial.ObjectInUse {
			return err
		}
		pgdial.Close(s.replication) // Another follower was quicker.
	}
}

func (s *session) startSlot(ctx context.Context, chosen slot, found, other slotRow) error {
	if s.gate.primary == nil {
		if err := s.gate.open(ctx, s.server, s.Primary, s.Replicas); err != nil {
			return err
		}
	}
	before, err := s.prepareCatalog(ctx, found.name == "" && other.name == "" && s.Preview == nil)
	if err != nil {
		return err
	}
	if s.replication, err = s.Primary.Replicate(ctx, s.application, s.tuning.silence); err != nil {
		return err
	}
	s.slot, s.slot.resumedAt = chosen, found.confirmed
	s.status.set(Starting, nil)
	if found.lost {
		return fmt.Errorf("%w: the server has removed its log", errDiscontinuous)
	} else if found.name == "" {
		// This waits for the transactions that are writing now, however long they take.
		options := pglogrepl.CreateReplicationSlotOptions{Temporary: !chosen.permanent, SnapshotAction: "NOEXPORT_SNAPSHOT"}
		if _, err := pglogrepl.CreateReplicationSlot(ctx, s.replication, chosen.name, "pgoutput", options); err != nil {
			return fmt.Errorf("make slot %s: %w", chosen.name, err)
		}
	}
	// Version 1 sends a transaction only once it has committed, and without what it rolled back.
	args := []string{"proto_version '1'", "messages 'true'", "publication_names '" + s.publication + "'"}
	ctx, cancel := context.WithTimeout(ctx, pgdial.Timeout)
	defer cancel()
	if err := pglogrepl.StartReplication(ctx, s.replication, chosen.name, 0, pglogrepl.StartReplicationOptions{PluginArgs: args}); err != nil {
		return fmt.Errorf("start slot %s: %w", chosen.name, err)
	}
	s.catalog.Store(before)
	s.peer.see(other, s.application)
	return nil
}

// prepareCatalog fails only if there can be no stream. With a publication that
// lacks something, the heartbeats keep trying, and give no proof meanwhile.
func (s *session) prepareCatalog(ctx context.Context, alone bool) (*catalog.Catalog, error) {
	limited, cancel := context.WithTimeout(ctx, pgdial.Timeout)
	defer cancel()
	c, err := catalog.Read(limited, s.control, s.Rules, s.publication)
	if err != nil {
		return nil, err
	}
	if err := catalog.CheckStandbyNames(c.StandbyNames, s.application); err != nil {
		return nil, err
	}
	if c, err = s.publish(ctx, c, alone); c.Publication == nil {
		return nil, err
	}
	return c, nil
}

// dropSlot leaves a failure to the next session, which will find the same fault in the slot.
func (s *session) dropSlot(ctx context.Context, name string) {
	ctx, cancel := context.WithTimeout(ctx, pgdial.Timeout)
	defer cancel()
	conn, err := s.Primary.Connect(ctx)
	if err != nil {
		return
	}
	defer pgdial.Close(conn.PgConn())
	_ = poll.Until(ctx, "the slot's release", func() error {
		// The server takes a moment to notice that the stream has closed.
		if _, err := conn.Exec(ctx, "SELECT pg_drop_replication_slot($1)", name); pgdial.Code(err) == pgdial.ObjectInUse {
			return err
		}
		return nil
	})
}

var (
	errNoSlot   = errors.New("other followers hold both slots")
	errSlotLost = errors.New("the server has taken the slot away")
)
