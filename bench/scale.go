package main

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
)

// loadTagged loads keys 0 to n-1 into a cache, all with one tag.
func loadTagged(l *lab, c *knell.Cache[int, int], n int) {
	batch := make([]int, 0, 1000)
	for key := range n {
		if batch = append(batch, key); len(batch) == cap(batch) || key == n-1 {
			get(c.GetMany(l.ctx, batch...))
			batch = batch[:0]
		}
	}
}

// tagSize fills Redis once. Before each turn it puts back a copy of the tag's
// stamp and index, and loads as many tagged entries into the reader's L1.
func tagSize(l *lab) error {
	g, rdb := newGroup(l, knell.Config{Namespace: "tag"}, 1), l.redisClient()
	type sized struct {
		tag     string
		n       int
		local   *knell.Cache[int, int]
		records [2]string
	}
	tags := []*sized{{tag: "large", n: l.members}, {tag: "small", n: 10}}
	for _, t := range tags {
		opts := knell.Options[int, int]{TTL: time.Hour, MaxEntries: 1, FleetWait: -1}
		opts.LoadMany = func(ctx context.Context, keys []int) (map[int]int, error) {
			knell.Tag(ctx, t.tag)
			values := make(map[int]int, len(keys))
			for _, key := range keys {
				values[key] = key
			}
			return values, nil
		}
		loadTagged(l, get(knell.New(g.sender, t.tag, opts)), t.n)
		opts.MaxEntries, opts.LocalOnly = 2*t.n, true
		t.local = get(knell.New(g.clients[0], t.tag+"-local", opts))
		t.records = [2]string{"knell:{tag:0}:t:" + t.tag, "knell:{tag:0}:m:" + t.tag}
		for _, key := range t.records {
			check(rdb.Copy(l.ctx, key, "saved:"+key, 0, true).Err())
		}
	}

	var call, everywhere [2]samples
	for round := range l.rounds {
		for _, t := range tags {
			for _, key := range t.records {
				check(rdb.Copy(l.ctx, "saved:"+key, key, 0, true).Err())
			}
			check(errors.Join(g.sender.Sync(l.ctx), g.clients[0].Sync(l.ctx)))
			loadTagged(l, t.local, t.n)
			if indexed, held := rdb.ZCard(l.ctx, t.records[1]).Val(), t.local.Stats().Entries; min(indexed, held) < int64(t.n) {
				return fmt.Errorf("tag %s has %d members in Redis and %d in L1, not %d", t.tag, indexed, held, t.n)
			}
		}
		liveHeap()
		for n := range tags {
			i := (n + round) % len(tags)
			for range 200 { // Warms up, and lets Redis free the last index.
				g.spread()
				time.Sleep(time.Millisecond)
			}
			g.spread()
			everywhere[i] = append(everywhere[i], float64(g.arrived.time(1, func() error {
				began := time.Now()
				defer func() { call[i] = append(call[i], float64(time.Since(began))) }()
				return g.sender.InvalidateTags(l.ctx, tags[i].tag)
			})))
			if _, err := tags[i].local.Peek(l.ctx, 0); !errors.Is(err, knell.ErrMiss) {
				return fmt.Errorf("tag %s is still in L1: %w", tags[i].tag, err)
			}
		}
	}
	for i, s := range [][2]samples{call, everywhere} {
		slices.Sort(s[0])
		slices.Sort(s[1])
		work := fmt.Sprintf("Tag of %d, %s", l.members, []string{"for the caller", "until gone elsewhere"}[i])
		l.report.add(row{work, "tag of 10", duration, s[0].median(), s[1].median(), 2})
	}
	return nil
}

func growth(l *lab) error {
	client, few, many := l.open(knell.Config{Namespace: "growth"}), zipf(keyCount), zipf(10*keyCount)
	hit := func(name string, k keys, tags int) contender {
		return l.timed(1, hitStride, l.knellHit(filled(l, client, name, k, tags, 10*len(k.names)), k))
	}
	s := l.compare(hit("many", many, 0), hit("few", few, 0), hit("thirty", few, 30), hit("three", few, 3))
	l.report.add(row{"L1 hit, 100,000 entries", "10,000 entries", duration, s[0].median(), s[1].median(), 0})
	l.report.add(row{"L1 hit, 30 tags", "3 tags", duration, s[2].median(), s[3].median(), 0})

	for _, cfg := range []knell.Config{{Namespace: "bounded"}, {Namespace: "strict", Strict: true}} {
		small := newGroup(l, cfg, 7)
		cfg.Namespace += "-large"
		large := newGroup(l, cfg, 79)
		large.spread()
		work, measure := "Invalidate until gone from all of 80 instances, p50", (*group).untilEverywhere
		if cfg.Strict {
			work, measure = "Strict Invalidate, 80 instances, p50", (*group).untilReturn
		}
		s := l.compare(l.each(func() time.Duration { return measure(large) }), l.each(func() time.Duration { return measure(small) }))
		l.report.add(row{work, "8 instances", duration, s[0].median(), s[1].median(), 0})
	}
	return nil
}

// idle reports what an instance costs the servers while it does nothing.
func idle(l *lab) error {
	const instances = 100
	rdb := l.redisClient()
	newGroup(l, knell.Config{Namespace: "idle"}, instances-1)
	read := func() [6]float64 {
		field := l.redisInfo(rdb, "stats", "commandstats")
		n := get(l.nats.Server().Varz(nil))
		return [6]float64{
			field("cmdstat_evalsha:calls="), float64(l.redisTime(rdb).Microseconds()),
			field("total_net_input_bytes:") + field("total_net_output_bytes:"),
			float64(n.InMsgs), float64(n.InBytes + n.OutBytes), float64(processTime().Microseconds()),
		}
	}
	began, before := time.Now(), read()
	time.Sleep(l.turn * time.Duration(4*l.rounds))
	after, seconds := read(), time.Since(began).Seconds()
	for i, figure := range [][2]string{
		{"Redis", "scripts/s"}, {"Redis", "µs of CPU/s"}, {"Redis", "bytes/s"},
		{"NATS", "messages in/s"}, {"NATS", "bytes/s"}, {"itself and NATS", "µs of CPU/s"},
	} {
		l.report.count("Idle instance, on "+figure[0], (after[i]-before[i])/seconds/instances, figure[1], -1)
	}
	return nil
}

// redisInfo returns a function that reads the number after some text in sections of INFO.
func (l *lab) redisInfo(rdb *redis.Client, sections ...string) func(label string) float64 {
	info := get(rdb.Info(l.ctx, sections...).Result())
	return func(label string) float64 {
		m := regexp.MustCompile(label + `([0-9.]+)`).FindStringSubmatch(info)
		if m == nil {
			check(fmt.Errorf("INFO has no %s", label))
		}
		return get(strconv.ParseFloat(m[1], 64))
	}
}

func (l *lab) redisTime(rdb *redis.Client) time.Duration {
	field := l.redisInfo(rdb, "cpu")
	return time.Duration(1e9 * (field("used_cpu_sys:") + field("used_cpu_user:")))
}

func processTime() time.Duration {
	var usage syscall.Rusage
	check(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
