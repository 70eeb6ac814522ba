// Command bench runs knell and its peers in turn, on real Redis, NATS and
// PostgreSQL servers, and prints the figures as Markdown tables.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"regexp"
	"runtime/pprof"
	"time"
)

// suites are run in this order. Each adds rows to the report.
var suites = []struct {
	name string
	run  func(*lab) error
}{
	{"l1", l1Hits},
	{"l1-sizes", taggedHits},
	{"l1-ratio", hitRatios},
	{"l2", l2Hits},
	{"fill", fills},
	{"miss", misses},
	{"redis-memory", redisMemory},
	{"propagation", propagation},
	{"throughput", throughput},
	{"strict", strict},
	{"partitions", partitions},
	{"released", againstReleased},
	{"tag", tagSize},
	{"memory", memory},
	{"growth", growth},
	{"idle", idle},
	{"follow-commit", followCommit},
	{"follow-rows", followRows},
	{"follow-memory", followMemory},
	{"headline", headline},
}

func main() {
	run := run
	if os.Getenv(followerVariable) != "" {
		run = runFollower
	}
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() (err error) {
	l := &lab{report: report{out: os.Stdout}}
	only := flag.String("run", "", "run only the suites that match this regular expression")
	chart := flag.String("chart", "", "write the ratios to this SVG file")
	profile := flag.String("cpuprofile", "", "write a CPU profile to this file")
	flag.IntVar(&l.rounds, "rounds", 9, "turns for each contender")
	flag.DurationVar(&l.turn, "turn", 300*time.Millisecond, "length of a turn")
	flag.IntVar(&l.members, "members", 1_000_000, "members of the large tag")
	l.headline.register()
	flag.Parse()
	wanted, err := regexp.Compile(*only)
	if err != nil {
		return fmt.Errorf("-run: %w", err)
	}
	if l.rounds < 1 || l.turn <= 0 || l.members < 10 {
		return errors.New("-rounds and -turn must be positive, and -members at least 10")
	}
	if *profile != "" {
		f, err := os.Create(*profile)
		if err == nil {
			err = pprof.StartCPUProfile(f)
		}
		if err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	for _, s := range suites {
		if wanted.MatchString(s.name) {
			if err := l.with(ctx, s.run); err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
		}
	}
	if *chart == "" {
		return nil
	}
	return os.WriteFile(*chart, l.report.chart(), 0o644)
}
