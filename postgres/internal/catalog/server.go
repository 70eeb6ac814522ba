package catalog

import (
	"context"
	"fmt"
	"regexp"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/knell/knell/internal/limits"
)

// Server is what following needs of the server and of the role.
type Server struct {
	Version, WALLevel string
	Database          string
	// Role is quoted for SQL.
	Role string
	// Replicates is set if the role has the attribute, or Amazon RDS's stand-in for it.
	Replicates bool
	FreeSlots  int
	// KeepsAllWAL is set if nothing limits the log that a slot holds back.
	KeepsAllWAL bool
	// System is the same on a primary and its replicas. Started tells them apart.
	System, Started string
	// Crashed changes with each recovery from a crash, which resets the statistics, even if Started does not.
	Crashed string
	Standby bool
}

// ReadServer describes the server at the other end of conn.
func ReadServer(ctx context.Context, conn *pgx.Conn) (s Server, err error) {
	err = conn.QueryRow(ctx, `SELECT current_setting('server_version'), current_setting('wal_level'), current_database()::text, quote_ident(current_user),
  (SELECT rolsuper OR rolreplication FROM pg_roles WHERE rolname = current_user)
    OR EXISTS (SELECT FROM pg_roles WHERE rolname = 'rds_replication' AND pg_has_role(oid, 'member')),
  current_setting('max_replication_slots')::int - (SELECT count(*) FROM pg_replication_slots),
  current_setting('max_slot_wal_keep_size') = '-1',
  (SELECT system_identifier::text FROM pg_control_system()), pg_postmaster_start_time()::text,
  (SELECT coalesce(stats_reset::text, '') FROM pg_stat_archiver), pg_is_in_recovery()`).
		Scan(&s.Version, &s.WALLevel, &s.Database, &s.Role, &s.Replicates, &s.FreeSlots, &s.KeepsAllWAL, &s.System, &s.Started, &s.Crashed, &s.Standby)
	if err != nil {
		err = fmt.Errorf("read the server's settings: %w", err)
	}
	return s, err
}

const logicalSQL = "ALTER SYSTEM SET wal_level = logical"

func (s Server) replicationSQL() string { return "ALTER ROLE " + s.Role + " REPLICATION" }

// CheckWALLevel fails if the log lacks what logical replication needs.
func (s Server) CheckWALLevel() error {
	if s.WALLevel == "logical" {
		return nil
	}
	return limits.Invalidf("PostgreSQL setting: wal_level is %s; run this, and restart the server:%s", s.WALLevel, Script([]string{logicalSQL}))
}

// CheckRole fails if the role may not hold a slot.
func (s Server) CheckRole() error {
	if s.Replicates {
		return nil
	}
	return limits.Invalidf("PostgreSQL role: %s may not replicate; run this as a superuser:%s", s.Role, Script([]string{s.replicationSQL()}))
}

// Is reports whether two connections have reached the same server.
func (s Server) Is(other Server) bool { return s.System == other.System && s.Started == other.Started }

// CheckReplicaOf accepts the primary itself, to which a replica's address may lead after a failover.
func (s Server) CheckReplicaOf(primary Server) error {
	if s.Is(primary) || (s.Standby && s.System == primary.System) {
		return nil
	}
	return limits.Invalidf("replica: it is not a physical standby of the primary; name only those")
}

var standbyName = regexp.MustCompile(`"(?:[^"]|"")*"|[^\s,()"]+`)

// CheckStandbyNames fails if a follower of that application_name could be
// chosen as a synchronous standby. Commits would then wait for it, and it for them.
func CheckStandbyNames(setting, application string) error {
	for _, name := range standbyName.FindAllString(setting, -1) {
		if name = strings.Trim(name, `"`); name == "*" || strings.EqualFold(name, application) {
			return limits.Invalidf("PostgreSQL setting: synchronous_standby_names is %q, so commits could wait for the follower; list the standbys by name instead", setting)
		}
	}
	return nil
}
