// Package follower reads a database's log and invalidates what its commits change.
//
// A follower runs one session after another. A session holds a slot, and has
// four goroutines: one reads the log (stream.go), one tells the server how far it
// is done, one sends heartbeats and watches the catalogue (heartbeat.go), and one
// invalidates each commit once it is visible (deliver.go, gate.go).
package follower

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/poll"
	"github.com/knell/knell/postgres/internal/catalog"
	"github.com/knell/knell/postgres/internal/decode"
	"github.com/knell/knell/postgres/internal/pgdial"
	"github.com/knell/knell/postgres/internal/rules"
)

// Sink is the namespace, as a follower of one source uses it.
type Sink interface {
	// Invalidate returns nil once the change is durable.
	Invalidate(ctx context.Context, c coherence.Change) error
	// Prove says that every commit from before a time is visible and invalidated.
	Prove(since time.Time)
	// HasProof reports whether some follower is known to have given a proof for a time.
	HasProof(since time.Time) bool
	// ProofWanted says that a reader waits for the next Prove.
	ProofWanted() <-chan struct{}
}

// Config configures a [Follower].
type Config struct {
	Primary   *pgdial.Server
	Replicas  []*pgdial.Server
	Rules     *rules.Rules
	Namespace string
	Permanent bool
	Sink      Sink
	// Preview, if set, gets each transaction in place of the Sink. Such a
	// follower has a slot of its own, and other followers do not see it.
	Preview func(*decode.Transaction)
	Log     *slog.Logger

	tuning tuning
}

// tuning holds what only tests change.
type tuning struct {
	// beat is the time between heartbeats, and retry the longest pause after a failure.
	beat, retry time.Duration
	// takeover is how long a standby lets the other follower make no progress.
	takeover time.Duration
	// silence is how long the server keeps the slot of a follower that is frozen or cut off.
	silence time.Duration
	// maxDelay is how far a temporary slot may fall behind, and so bounds the log that it holds back.
	maxDelay time.Duration
	// maxNames bounds a rule's names in one transaction, and maxBacklog all that wait.
	maxNames, maxBacklog int
}

func (t *tuning) complete() {
	t.beat, t.retry = cmp.Or(t.beat, 200*time.Millisecond), cmp.Or(t.retry, time.Second)
	t.takeover, t.silence = cmp.Or(t.takeover, 2*time.Second), cmp.Or(t.silence, 15*time.Second)
	t.maxDelay = cmp.Or(t.maxDelay, time.Minute)
	t.maxNames = cmp.Or(t.maxNames, limits.NamesIn(time.Second/2))
	t.maxBacklog = cmp.Or(t.maxBacklog, limits.NamesIn(3*time.Second))
}

// Follower follows one source.
type Follower struct {
	Config
	publication string
	// application is the same for followers that do the same work, and can stand in for each other.
	application string
	status      status
	// warnedOfSlot belongs to Run.
	warnedOfSlot bool
}

// New returns a follower that has not connected yet.
func New(cfg Config) *Follower {
	cfg.tuning.complete()
	cfg.Log = cmp.Or(cfg.Log, slog.New(slog.DiscardHandler)).With("source", cfg.Rules.Source)
	f := &Follower{Config: cfg, publication: catalog.Name(cfg.Namespace, cfg.Rules.Source, "")}
	var replicas []string
	for _, r := range cfg.Replicas {
		replicas = append(replicas, r.String())
	}
	slices.Sort(replicas)
	sum := sha256.Sum256(fmt.Append(nil, cfg.Rules.Digest(), replicas))
	f.application = fmt.Sprintf("knell %x", sum[:8])
	f.status.start(f.Log)
	return f
}

// Prepare checks the servers and the rules, and makes the publication.
func (f *Follower) Prepare(ctx context.Context) error {
	s := &session{Follower: f}
	defer s.close()
	if err := s.connect(ctx); err != nil {
		return err
	}
	if err := s.gate.open(ctx, s.server, s.Primary, s.Replicas); err != nil {
		return err
	}
	c, err := catalog.Read(ctx, s.control, f.Rules, f.publication)
	if err != nil {
		return err
	}
	if err := cmp.Or(catalog.Join(c.Problems()), catalog.CheckStandbyNames(c.StandbyNames, f.application)); err != nil {
		return err
	}
	if f.Preview != nil && len(c.PublicationSQL(false)) > 0 {
		// An edit of the real publication would make its followers clear.
		f.publication += previewSuffix
		if c, err = catalog.Read(ctx, s.control, f.Rules, f.publication); err != nil {
			return err
		}
	}
	_, err = s.publish(ctx, c, false)
	return err
}

// Run follows until ctx ends. It logs its failures, and starts again.
func (f *Follower) Run(ctx context.Context) {
	defer f.dropPreviewPublication()
	cause, pause := decode.Start, time.Duration(0)
	for poll.Sleep(ctx, pause) {
		s := &session{Follower: f, cause: cause}
		err := s.run(ctx)
		if s.confirmed.Load() != 0 {
			cause, pause = decode.Gap, 0
		}
		if errors.Is(err, errNoSlot) {
			// A whole fleet may be waiting, so each holds no connection, and they ask seldom and apart.
			f.status.set(Waiting, nil)
			pause = min(max(2*pause, f.tuning.retry), 5*f.tuning.retry)
			pause -= rand.N(pause / 4)
			continue
		}
		pause = min(max(2*pause, f.tuning.retry/16), f.tuning.retry)
		switch {
		case ctx.Err() != nil:
		case errors.Is(err, errPublication):
			cause = decode.Publication
			fallthrough
		case errors.Is(err, errDiscontinuous):
			f.Log.Info("taking a new slot", "reason", err)
			f.status.set(Starting, nil)
		default:
			f.status.set(Failing, err)
		}
	}
	f.status.set(Stopped, nil)
}
