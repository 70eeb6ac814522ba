package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"slices"
	"time"

	"github.com/knell/knell/internal/link"
)

const (
	headlineRows      = 100_000
	headlineInstances = 4
	// staleAfter is also the unmeasured start of a run, so that any measured read could be stale.
	staleAfter = time.Second
)

// scenario is one set of conditions, which every contender gets.
type scenario struct {
	name, title string
	// writes is their share of all operations.
	writes float64
	// delay is added to each round trip to a server.
	delay time.Duration
	// After one commit in dieEvery, the writer does nothing more. Zero is never.
	dieEvery int64
}

var scenarios = []scenario{
	{name: "0.2-plain", title: "0.2% writes", writes: 0.002},
	{name: "0.2-dying", title: "0.2% writes, dying writers", writes: 0.002, dieEvery: 1000},
	{name: "0.2-delay", title: "0.2% writes, 1 ms links", writes: 0.002, delay: time.Millisecond},
	{name: "5-plain", title: "5% writes", writes: 0.05},
	{name: "5-dying", title: "5% writes, dying writers", writes: 0.05, dieEvery: 1000},
	{name: "5-delay", title: "5% writes, 1 ms links", writes: 0.05, delay: time.Millisecond},
}

type headlineFlags struct {
	scenario, contender, chart string
	window                     time.Duration
	workers                    int
}

func (f *headlineFlags) register() {
	flag.StringVar(&f.scenario, "scenario", "", "headline: run only the scenarios that match this regular expression, of {0.2,5}-{plain,dying,delay}")
	flag.StringVar(&f.contender, "contender", "none|aside|rueidis$|knell", "headline: run the contenders that match this regular expression, of none, aside, rueidis, rueidis-lock, knell-invalidate and knell-follow")
	flag.StringVar(&f.chart, "headline-chart", "", "headline: write its chart to this SVG file")
	flag.DurationVar(&f.window, "window", 3500*time.Millisecond, "headline: how long each contender is measured in each scenario")
	flag.IntVar(&f.workers, "workers", 16, "headline: goroutines on each instance")
}

func matching[T any](flagName, pattern string, all []T, name func(T) string) []T {
	wanted, err := regexp.Compile(pattern)
	if err != nil {
		check(fmt.Errorf("-%s: %w", flagName, err))
	}
	var names []string
	chosen := slices.DeleteFunc(slices.Clone(all), func(v T) bool {
		names = append(names, name(v))
		return !wanted.MatchString(name(v))
	})
	if len(chosen) == 0 {
		check(fmt.Errorf("-%s: %q matches none of %v", flagName, pattern, slices.Compact(names)))
	}
	return chosen
}

// headline puts four instances in front of PostgreSQL, with each kind of cache in turn.
func headline(l *lab) error {
	f := l.headline
	if f.window <= 0 || f.workers < 1 {
		return errors.New("-window and -workers must be positive")
	}
	chosen := matching("scenario", f.scenario, scenarios, func(s scenario) string { return s.name })
	entered := matching("contender", f.contender, strategies, func(s strategy) string { return s.name })
	db := l.startDatabase(headlineRows, "shared_preload_libraries=pg_stat_statements")
	db.exec("CREATE EXTENSION pg_stat_statements")

	var results [][]outcome
	for len(chosen) > 0 {
		// Warming takes longer than a run, so writers begin to die on the instances of the run before.
		n := 1
		if len(chosen) > 1 && chosen[1].writes == chosen[0].writes && chosen[1].delay == chosen[0].delay {
			n = 2
		}
		outcomes := make([][]outcome, n)
		for _, st := range entered {
			db.exec("UPDATE items SET version = 0 WHERE version > 0")
			db.exec("VACUUM items")
			err := new(lab).with(l.ctx, func(servers *lab) error {
				w := deploy(servers, db, chosen[0], st, f.workers)
				for i, sc := range chosen[:n] {
					outcomes[i] = append(outcomes[i], measure(servers, db, w, outcome{scenario: sc, strategy: st}, f.window))
				}
				return nil
			})
			if err != nil {
				return fmt.Errorf("%s, %s: %w", chosen[0].name, st.name, err)
			}
		}
		for _, o := range slices.Concat(outcomes...) {
			l.report.print(headlineHeader, o.cells()...)
		}
		results, chosen = append(results, outcomes...), chosen[n:]
	}
	if f.chart == "" {
		return nil
	}
	return os.WriteFile(f.chart, headlineChart(results), 0o644)
}

// outcome is what one contender did in one scenario's window.
type outcome struct {
	scenario scenario
	strategy strategy
	tally
	took time.Duration
	// queries are all the statements that the database ran, but for the writes.
	// overhead counts those among them that read no row.
	queries, overhead int64
	// died counts from the start of the run, since an earlier death leaves stale reads too.
	died int64
}

// deploy opens the instances, and warms them before their links are slowed.
func deploy(l *lab, db *database, sc scenario, st strategy, workers int) *workload {
	var links []*link.Link
	reach := func(addr string) string {
		if sc.delay == 0 {
			return addr
		}
		proxy := get(link.New(addr))
		l.later(func() error { proxy.Close(); return nil })
		links = append(links, proxy)
		return proxy.Addr()
	}
	// More connections only slow down a database that is near, and hide the wait for one that is not.
	connections := int32(4)
	if sc.delay > 0 {
		connections = 16
	}
	w := newWorkload(workers)
	for range headlineInstances {
		s := newSite(l, connections, reach(db.Addr()), reach(l.redis.Addr()), reach(l.nats.Addr()))
		w.add(s, st.open(s))
	}
	check(w.warm(l.ctx, sc.writes))
	for _, proxy := range links {
		proxy.Delay(link.ToClient, sc.delay)
	}
	return w
}

func measure(l *lab, db *database, w *workload, o outcome, window time.Duration) outcome {
	runtime.GC()
	stop := w.start(l.ctx, o.scenario)
	l.later(func() error { _, err := stop(); return err })
	sleep(l.ctx, staleAfter)
	queries, loads := db.statements()
	began := time.Now()
	w.measuring.Store(true)
	sleep(l.ctx, window)
	queriesAfter, loadsAfter := db.statements()
	w.measuring.Store(false)
	o.took, o.died = time.Since(began), w.died.Load()
	o.tally = get(stop())
	o.queries = queriesAfter - queries
	o.overhead = o.queries - (loadsAfter - loads)
	return o
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
		check(ctx.Err())
	case <-time.After(d):
	}
}

// statements asks the server, so that a follower's own queries count.
func (db *database) statements() (queries, loads int64) {
	check(db.conn.QueryRow(db.l.ctx, `SELECT coalesce(sum(calls), 0), coalesce(sum(calls) FILTER (WHERE query = $1), 0)
FROM pg_stat_statements WHERE query NOT LIKE 'UPDATE items %' AND query NOT LIKE '%pg_stat_statements%'`, selectRow).Scan(&queries, &loads))
	return queries, loads
}
