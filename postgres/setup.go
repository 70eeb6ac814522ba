package postgres

import (
	"context"
	"errors"
	"log/slog"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/postgres/internal/catalog"
	"github.com/knell/knell/postgres/internal/decode"
	"github.com/knell/knell/postgres/internal/exam"
	"github.com/knell/knell/postgres/internal/follower"
	"github.com/knell/knell/postgres/internal/pgdial"
	"github.com/knell/knell/postgres/internal/rules"
)

// Draft returns rules for every table of a database that has a usable primary
// key, with the SQL that they need in comments. It changes nothing.
func Draft(ctx context.Context, namespace, source, url string) (string, error) {
	server, err := pgdial.Parse(url)
	if err = errors.Join(err, limits.CheckNamespace(namespace), limits.CheckSource(source)); err != nil {
		return "", err
	}
	conn, err := server.Connect(ctx)
	if err != nil {
		return "", err
	}
	defer pgdial.Close(conn.PgConn())
	return catalog.Draft(ctx, conn, namespace, source)
}

// Commit is what one transaction would invalidate.
type Commit struct {
	// Position is its place in the log, as PostgreSQL writes it.
	Position string             `json:"position"`
	Rows     int64              `json:"rows"`
	Changes  []coherence.Change `json:"changes,omitempty"`
	// Causes say why Changes clear caches, if they do.
	Causes []string `json:"causes,omitempty"`
}

// DryRun passes each commit to show, until ctx ends or show fails. It has a
// temporary slot of its own, and a publication too unless the follower's suits
// the rules, so running followers do not notice it. log may be nil.
func DryRun(ctx context.Context, namespace string, cfg Config, log *slog.Logger, show func(Commit) error) error {
	parsed, err := cfg.parse(namespace)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var failed error
	parsed.Log, parsed.Permanent = log, false
	parsed.Preview = func(t *decode.Transaction) {
		c := Commit{Position: t.Commit.String(), Rows: t.Rows, Changes: t.Changes}
		if !t.Clear.Empty() {
			c.Changes = append(c.Changes, t.Clear)
		}
		for _, cause := range t.Causes {
			c.Causes = append(c.Causes, string(cause))
		}
		if failed == nil {
			if failed = show(c); failed != nil {
				cancel()
			}
		}
	}
	f := follower.New(parsed)
	if err := f.Prepare(ctx); err != nil {
		return err
	}
	f.Run(ctx)
	return failed
}

// Finding is the result of one check.
type Finding struct {
	// Level is "ok", "warn" or "fail".
	Level string
	// Check is a stable name, such as "postgres.wal_level".
	Check string
	// Fix says what to change, unless the level is "ok".
	Detail, Fix string
}

// Check says whether a database can be followed, and changes nothing. Without
// cfg.Rules it checks only the servers and the role.
func Check(ctx context.Context, namespace string, cfg Config) (findings []Finding) {
	e := exam.Exam{Report: func(f exam.Finding) { findings = append(findings, Finding(f)) }}
	var err error
	if e.Primary, e.Replicas, err = cfg.servers(); err != nil {
		e.Fail("connection", err)
		return findings
	}
	if e.Namespace, e.Permanent = namespace, cfg.PermanentSlot; cfg.Rules != nil {
		if e.Rules, err = rules.Parse(cfg.RulesName, cfg.Rules); err != nil {
			e.Fail("rules", err)
		}
	}
	e.Run(ctx)
	return findings
}
