//go:build unix

package commitlog

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/knell/knell/internal/poll"
	"github.com/knell/knell/internal/verify"
)

// Each cache has a table, whose rows all hold the namespace's version. That is
// the column's default too, so that DDL alone can change it.
const (
	schema = `CREATE TABLE plain (id int PRIMARY KEY, version bigint NOT NULL, tag int NOT NULL, namespace bigint NOT NULL);
CREATE TABLE aging (LIKE plain INCLUDING ALL); CREATE TABLE tags (id int PRIMARY KEY, version bigint NOT NULL)`
	rules = `source: main
tables:
  plain: {keys: ["plain:{id}"]}
  aging: {keys: ["aging:{id}"]}
  tags: {tags: ["group:{id}"]}
`
)

// caches are in the order in which transactions lock their tables.
var caches = []string{"plain", "aging"}

// database is the checker's source. Faults point it at other servers.
type database struct {
	// route is nil while the application is kept away.
	route atomic.Pointer[route]
}

type route struct {
	writers, loaders *pgxpool.Pool
	// synchronousCommit is the setting for each write.
	synchronousCommit string
}

var errAway = errors.New("the database is being replaced")

func (d *database) Read(ctx context.Context, cache string, keys []int) (map[int]verify.Versions, error) {
	r := d.route.Load()
	if r == nil {
		return nil, errAway
	}
	var key int
	var v verify.Versions
	found := map[int]verify.Versions{}
	// ForEachRow returns the error.
	rows, _ := r.loaders.Query(ctx, "SELECT k.id, k.version, coalesce(t.version, 0), k.namespace FROM "+cache+
		" k LEFT JOIN tags t ON t.id = k.tag WHERE k.id = ANY ($1)", keys)
	_, err := pgx.ForEachRow(rows, []any{&key, &v.Key, &v.Tag, &v.Namespace}, func() error {
		found[key] = v
		return nil
	})
	return found, err
}

func (d *database) Write(ctx context.Context, c verify.Contents) error {
	r := d.route.Load()
	if r == nil {
		return errAway
	}
	_, err := r.writers.Exec(ctx, "SET LOCAL synchronous_commit = "+r.synchronousCommit+";"+upserts(c))
	return err
}

func (d *database) AwaitReadable(ctx context.Context) error {
	r := d.route.Load()
	if r == nil || r.loaders == r.writers {
		return nil
	}
	var position string
	err := r.writers.QueryRow(ctx, "SELECT pg_current_wal_flush_lsn()::text").Scan(&position)
	for replayed := false; err == nil && !replayed; poll.Sleep(ctx, 20*time.Millisecond) {
		err = r.loaders.QueryRow(ctx, "SELECT pg_last_wal_replay_lsn() >= $1::text::pg_lsn", position).Scan(&replayed)
	}
	return err
}

func upserts(c verify.Contents) string {
	var sql strings.Builder
	const replace = "ON CONFLICT (id) DO UPDATE SET version = excluded.version"
	for _, cache := range caches {
		for _, k := range c.Keys {
			switch {
			case k.Cache != cache:
			case k.Absent:
				fmt.Fprintf(&sql, "DELETE FROM %s WHERE id = %d;", cache, k.Key)
			default:
				fmt.Fprintf(&sql, "INSERT INTO %s (id, version, tag) VALUES (%d, %d, %d) %s, tag = excluded.tag;", cache, k.Key, k.Version, k.Tag, replace)
			}
		}
	}
	for _, tag := range slices.Sorted(maps.Keys(c.Tags)) {
		fmt.Fprintf(&sql, "INSERT INTO tags VALUES (%d, %d) %s;", tag, c.Tags[tag], replace)
	}
	return sql.String()
}

// forEachCache repeats SQL with $table replaced, and $version by the namespace's.
func forEachCache(sql string, c verify.Contents) (all string) {
	for _, cache := range caches {
		all += strings.NewReplacer("$table", cache, "$version", fmt.Sprint(c.Namespace)).Replace(sql) + ";"
	}
	return all
}

const setDefault = "ALTER TABLE $table ALTER namespace SET DEFAULT $version"

// restore writes all the contents, whatever the tables hold.
func restore(c verify.Contents) string {
	return forEachCache(setDefault+"; UPDATE $table SET namespace = $version", c) + upserts(c)
}

// migrations each change every row, in a way that the log does not show row by row.
var migrations = []struct{ name, sql string }{
	{"a rewrite", setDefault + ", ALTER namespace TYPE bigint USING $version"},
	{"a new column", "ALTER TABLE $table DROP namespace, ADD namespace bigint NOT NULL DEFAULT $version"},
	{"a new table", setDefault + `; CREATE TABLE next (LIKE $table INCLUDING ALL); INSERT INTO next (id, version, tag) SELECT id, version, tag FROM $table;
DROP TABLE $table; ALTER TABLE next RENAME TO $table`},
	{"an update outside the publication", setDefault + `; DO $$ DECLARE p text := (SELECT pubname FROM pg_publication); BEGIN
EXECUTE format('ALTER PUBLICATION %I DROP TABLE $table', p); UPDATE $table SET namespace = $version;
EXECUTE format('ALTER PUBLICATION %I ADD TABLE $table', p); END $$`},
}
