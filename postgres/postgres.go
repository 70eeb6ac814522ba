// Package postgres follows a PostgreSQL database's log, and invalidates what
// each commit changes, whoever made it.
//
//	follower, err := postgres.Follow(ctx, client, postgres.Config{URL: url, Rules: rules})
//	defer follower.Close()
//
// Every instance may start one. At most two hold a replication slot, and one of
// those does the work. See docs/postgres.md.
package postgres

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/postgres/internal/follower"
	"github.com/knell/knell/postgres/internal/pgdial"
	"github.com/knell/knell/postgres/internal/rules"
)

// Config says which database to follow, and by what rules.
type Config struct {
	// URL is the database's, in either of libpq's forms, with its TLS settings and
	// variables. It must lead to PostgreSQL itself, not to a pooler. Of several
	// hosts, the primary is used.
	URL string
	// Replicas are the URLs of the standbys that loaders read. An invalidation
	// waits until each has the commit.
	Replicas []string
	// Rules is the text of a rules file, and RulesName what errors call it.
	Rules     []byte
	RulesName string
	// PermanentSlot keeps the caches through a restart of every follower, or a clean
	// one of the database. While no follower runs, the database keeps all of its log.
	PermanentSlot bool
	// StartDegraded lets Follow succeed while a database is out of reach.
	StartDegraded bool
}

func (cfg Config) parse(namespace string) (out follower.Config, err error) {
	out = follower.Config{Namespace: namespace, Permanent: cfg.PermanentSlot}
	if out.Rules, err = rules.Parse(cfg.RulesName, cfg.Rules); err != nil {
		return out, err
	}
	out.Primary, out.Replicas, err = cfg.servers()
	return out, errors.Join(err, limits.CheckNamespace(namespace))
}

func (cfg Config) servers() (primary *pgdial.Server, replicas []*pgdial.Server, err error) {
	if primary, err = pgdial.Parse(cfg.URL); err != nil {
		return nil, nil, err
	}
	for i, url := range cfg.Replicas {
		replica, err := pgdial.Parse(url)
		if err == nil && replica.Hosts() > 1 {
			err = limits.Invalidf("PostgreSQL URL: it has several hosts; give each replica a URL of its own")
		}
		if err != nil {
			return nil, nil, fmt.Errorf("replica %d: %w", i+1, err)
		}
		replicas = append(replicas, replica)
	}
	return primary.Primary(), replicas, nil
}

// Follower invalidates for one source. It is safe for concurrent use.
type Follower struct {
	follower *follower.Follower
	source   string
	cancel   context.CancelFunc
	running  sync.WaitGroup
	// closeErr is set when running ends.
	closeErr error
}

// Follow checks the rules against the database, makes the publication, and
// follows in the background until the follower or the client is closed. ctx
// bounds only the call. A mistake in the rules or in the server's settings is a
// [knell.ErrInvalid] that names the cure. Later failures go to the client's
// logger and to [Follower.Stats], and the follower recovers by itself.
func Follow(ctx context.Context, client *knell.Client, cfg Config) (*Follower, error) {
	in := instance.Of(client)
	if in.Closed() {
		return nil, knell.ErrClosed
	}
	opts := in.Options()
	parsed, err := cfg.parse(opts.Namespace)
	if err != nil {
		return nil, err
	}
	parsed.Sink, parsed.Log = sink{in, parsed.Rules.Source}, opts.Logger.With(slog.String("namespace", opts.Namespace))
	f := &Follower{follower: follower.New(parsed), source: parsed.Rules.Source}
	if err := f.follower.Prepare(ctx); err != nil && (!cfg.StartDegraded || ctx.Err() != nil || !errors.Is(err, pgdial.ErrUnreachable)) {
		return nil, err
	}
	stopMetrics := func() error { return nil }
	if opts.Meter != nil {
		stopMetrics, err = instance.ObserveFollowers(opts.Meter, func(report instance.FollowerReport) { report(new(f.report()), in.Label()) })
		if err != nil {
			return nil, err
		}
	}
	ctx, f.cancel = context.WithCancel(in.Context())
	f.running.Go(func() {
		defer in.ReportFollower(f.report)()
		f.follower.Run(ctx)
		f.closeErr = stopMetrics()
	})
	return f, nil
}

// Close stops following, and gives up the slot. It leaves the client open.
func (f *Follower) Close() error {
	f.cancel()
	f.running.Wait()
	return f.closeErr
}

// sink is a follower's view of an instance.
type sink struct {
	in     *instance.Instance
	source string
}

func (s sink) Invalidate(ctx context.Context, c coherence.Change) error {
	_, err := s.in.Invalidate(ctx, c)
	return err
}

func (s sink) Prove(since time.Time) { s.in.Prove(s.source, since) }

func (s sink) ProofWanted() <-chan struct{} { return s.in.ProofWanted(s.source) }

func (s sink) HasProof(since time.Time) bool {
	// The bound only sets how often the instance asks for proofs.
	bound, err := s.in.FollowBriefly(s.source, 2*time.Second)
	age := time.Since(since)
	return err == nil && bound.AsOf() != 0 && bound.AsOf() >= s.in.Clock.Now().Add(-age)
}
