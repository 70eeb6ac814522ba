// Package verify checks that a fleet keeps knell's promises. Real instances read
// and write a versioned [Source], whose judge holds every read against what had
// been promised when the read began:
//
//   - On the invalidating instance, an invalidation holds once it has returned,
//     even with an error.
//   - Elsewhere, one that returned nil holds within MaxStaleness, or at once in
//     Strict mode. One that returned an error promises nothing there.
//   - A request holds within MaxStaleness of the stream's acknowledgement.
//   - A commit to a followed [Database] holds within MaxLag, and after SyncSource.
//   - All of that holds for each row inside a page, which is a derived entry.
//
// A cache that stores nothing would pass that, so misses are judged too: once an
// instance has read a key, it needs a reason to load it again. See [Counts.Needless].
//
// [Run] does all of it in one process, for `knell verify`. See docs/verification.md.
package verify

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/natsio"
	"github.com/knell/knell/internal/poll"
	"github.com/knell/knell/internal/streams"
)

const (
	maxInstances   = 2048
	cleanupTimeout = 15 * time.Second
)

// Options configure [Run].
type Options struct {
	// Redis and NATS stay the caller's. The instances share them. NATS may be nil.
	Redis redis.UniversalClient
	NATS  *nats.Conn
	// JetStreamDomain is that of [knell.Config].
	JetStreamDomain string
	Spec
	// Workload is that of each instance.
	Workload
	Instances int
	Duration  time.Duration
	// Partitions is that of [knell.Config].
	Partitions int
	// Timeout and Logger are those of [knell.Config].
	Timeout time.Duration
	Logger  *slog.Logger
	// Progress, if set, is called about once a second.
	Progress func(elapsed time.Duration, counts Counts)

	// tamper lets a test break a member.
	tamper func(*Member)
}

// Validate names the first option, other than the clients, that is out of range.
func (o *Options) Validate() error {
	switch {
	case o.Instances < 2 || o.Instances > maxInstances:
		return fmt.Errorf("invalid number of instances %d: the range is 2 to %d", o.Instances, maxInstances)
	case o.Partitions < 0 || o.Partitions > coherence.MaxPartitions:
		return fmt.Errorf("invalid number of partitions %d: the range is 1 to %d", o.Partitions, coherence.MaxPartitions)
	case o.Duration <= 0 || (!o.Strict && o.Duration < 2*o.MaxStaleness):
		return fmt.Errorf("invalid duration %v: give at least twice MaxStaleness (%v), so that invalidations fall due", o.Duration, o.MaxStaleness)
	}
	return cmp.Or(o.Workload.validate(), o.Spec.validate())
}

// Report is the result of a run.
type Report struct {
	Namespace string        `json:"namespace"`
	Elapsed   time.Duration `json:"elapsed_ns"`
	Seed      uint64        `json:"seed"`
	Spec
	Counts
	Propagation Propagation `json:"propagation"`
	// First holds the first violations. Counts has the number of all.
	First []Violation `json:"first_violations"`
	// HitRate is the share of Gets that L1 answered.
	HitRate float64 `json:"hit_rate"`
	// Needless is the result of [Counts.Needless].
	Needless []string `json:"needless"`
}

// Run checks instances in a scratch namespace for the given time, and then
// removes the namespace. Violations and needless loads are not errors: see the
// report. If ctx ends early, the report covers the time until then. The report is
// nil if the instances could not start, and may come with an error otherwise.
func Run(ctx context.Context, opts Options) (report *Report, err error) {
	if err := opts.Validate(); err != nil {
		return nil, err
	}
	if opts.Redis == nil {
		return nil, errors.New("instances cannot be checked without Redis")
	}
	source, err := NewSource(opts.Spec)
	if err != nil {
		return nil, err
	}
	f := &fleet{opts: opts, source: source, namespace: fmt.Sprintf("verify-%012x", rand.Uint64()>>16)}
	f.witness = NewWitness(opts.Redis, opts.NATS, opts.MaxStaleness, opts.Timeout)
	defer func() {
		if failed := f.remove(ctx); failed != nil && ctx.Err() != nil {
			err = failed // The caller knows that it gave up.
		} else if failed != nil {
			err = errors.Join(err, failed)
		}
	}()
	for i := range opts.Instances {
		if err := f.add(ctx); err != nil {
			return nil, fmt.Errorf("start instance %d: %w", i+1, err)
		}
	}
	report = f.run(ctx)
	return report, cmp.Or(ctx.Err(), f.inconclusive(report))
}

type fleet struct {
	opts      Options
	namespace string
	source    *Source
	witness   *Witness
	clients   []*knell.Client
	members   []*Member
}

func (f *fleet) add(ctx context.Context) error {
	o := f.opts
	client, err := knell.Open(ctx, knell.Config{
		Redis: o.Redis, NATS: o.NATS, JetStreamDomain: o.JetStreamDomain, Namespace: f.namespace, MaxStaleness: o.MaxStaleness, Strict: o.Strict,
		Partitions: o.Partitions, Timeout: o.Timeout, Logger: o.Logger, Name: fmt.Sprintf("verify-%d", len(f.clients)+1),
	})
	if err != nil {
		return err
	}
	f.clients = append(f.clients, client)
	var publisher *bus.Publisher
	if o.NATS != nil {
		if publisher, err = bus.NewPublisherWithDomain(o.NATS, f.namespace, o.JetStreamDomain); err != nil {
			return err
		}
	}
	m, err := f.source.Join(client, publisher, f.witness)
	if err != nil {
		return err
	}
	if o.tamper != nil {
		o.tamper(m)
	}
	f.members = append(f.members, m)
	return nil
}

func (f *fleet) run(ctx context.Context) *Report {
	report, began := &Report{Namespace: f.namespace, Seed: f.opts.Seed, Spec: f.opts.Spec}, time.Now()
	// Not a deadline, which the reads that it ends would count as a hang.
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	defer time.AfterFunc(f.opts.Duration, stop).Stop()

	var all sync.WaitGroup
	all.Go(func() { f.witness.Run(ctx) })
	all.Go(func() { f.excuseFaults(ctx) })
	for _, m := range f.members {
		all.Go(func() { m.Work(ctx, f.opts.Workload) })
	}
	all.Go(func() { report.Propagation = measure(ctx, f.members, rand.New(rand.NewPCG(f.opts.Seed, 0))) })
	for f.opts.Progress != nil && poll.Sleep(ctx, time.Second) {
		f.opts.Progress(time.Since(began), f.source.Counts())
	}
	all.Wait()
	report.Elapsed, report.Counts, report.First = time.Since(began), f.source.Counts(), f.source.Violations()
	report.HitRate = float64(report.L1Hits) / float64(max(report.Gets, 1))
	report.Needless = report.Counts.Needless(len(f.members), f.opts.Keys)
	return report
}

// excuseFaults takes an instance's word for the faults that a ping does not show,
// such as a flush, since nobody tells this judge of them. The instances share
// their connections, so one speaks for all.
func (f *fleet) excuseFaults(ctx context.Context) {
	client := f.clients[0]
	epochs := client.Stats().EpochChanges
	var until time.Time
	for ctx.Err() == nil {
		if s := client.Stats(); s.State != knell.Healthy || s.EpochChanges != epochs {
			epochs, until = s.EpochChanges, time.Now().Add(recovery)
		}
		over := func() {}
		if time.Now().Before(until) {
			over = f.source.ExcuseLoads()
		}
		poll.Sleep(ctx, f.witness.late)
		over()
	}
}

// inconclusive says why a run without violations would still prove nothing.
func (f *fleet) inconclusive(r *Report) error {
	for _, m := range f.members {
		if err := m.Err(); err != nil {
			return fmt.Errorf("%d reads failed, one with: %w", r.ReadErrors, err)
		}
	}
	switch {
	case r.Writes == r.Unconfirmed:
		return errors.Join(errors.New("nothing was checked: no invalidation succeeded"), f.clients[0].Stats().Err)
	case r.L1Hits == 0:
		return errors.Join(errors.New("nothing was checked: no read came from L1"), f.clients[0].Stats().Err)
	}
	return nil
}

// remove runs even if ctx has ended.
func (f *fleet) remove(ctx context.Context) error {
	var closing sync.WaitGroup
	for _, c := range f.clients {
		closing.Go(func() { _ = c.Close() }) // What it could not send no longer matters.
	}
	closing.Wait()
	limited := func(step func(context.Context) error) error {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
		defer cancel()
		return step(ctx)
	}
	err := limited(func(ctx context.Context) error { return keyspace.Destroy(ctx, f.opts.Redis, f.namespace) })
	if f.opts.NATS != nil {
		err = errors.Join(err, limited(func(ctx context.Context) error {
			js, err := streams.JetStream(f.opts.NATS, f.opts.JetStreamDomain)
			if err != nil {
				return err
			}
			return natsio.Destroy(ctx, js, f.namespace)
		}))
	}
	if err != nil {
		return fmt.Errorf("namespace %s may be left behind: %w", f.namespace, err)
	}
	return nil
}
