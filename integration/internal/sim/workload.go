package sim

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
)

// readEvery is the mean time between one instance's reads.
const readEvery = 25 * ms

// key is a row of the source, and what the judges know of it.
type key struct {
	Key
	cache
	id, name  string
	partition int
	version   uint64
	madeFrom  []*key

	facts  []fact
	writes []*write
	loads  []*load
	// lastRead is each member's last answer, and hit the last that came from L1.
	lastRead, hit [maxMembers]answer
}

type answer struct {
	at time.Duration
	*value
	stale bool
}

// write lasts from a change in the source until its invalidation returns.
type write struct {
	Span
	version uint64
	soft    bool
	// by is nil for a request.
	by *instance
}

func (k *key) String() string { return k.name }

// restsOn reports whether the key is other, or is made from it.
func (k *key) restsOn(other *key) bool {
	return k != nil && (k == other || slices.ContainsFunc(k.madeFrom, func(input *key) bool { return input.restsOn(other) }))
}

func (k *key) namedBy(c coherence.Change) bool {
	return c.All || slices.Contains(c.Keys, k.name) || slices.Contains(c.Caches, k.cache.name) ||
		slices.ContainsFunc(k.Tags, func(tag string) bool { return slices.Contains(c.Tags, tag) })
}

func (s *simulation) startWorkload() {
	for i, spec := range s.Keys {
		k := &key{Key: spec, cache: caches[spec.Cache], id: strconv.Itoa(i), version: 1}
		k.name = k.cache.name + ":" + k.id
		k.partition = coherence.PartitionOf(k.name, s.Partitions)
		for _, input := range spec.Inputs {
			k.madeFrom = append(k.madeFrom, s.keys[input])
		}
		if s.keys = append(s.keys, k); k.Every != 0 {
			s.repeat(Span{0, s.Quiet}, k.Every, func() { s.writeSomehow(k) })
		}
	}
	for _, in := range s.instances {
		s.repeat(Span{in.Join, never}, readEvery, func() {
			// The first keys are read from later on, so that their loads meet the bursts.
			if i := s.IntN(len(s.keys)); !in.paused && (i >= 2 || len(s.Bursts) == 0 || s.now > s.Bursts[0].From) {
				in.read(s.keys[i])
			}
		})
	}
	for i, b := range s.Bursts {
		for n, at := 0, b.From; at < b.To; n, at = n+1, at+b.Every {
			s.at(at, nil, func() { s.burst(b, fmt.Sprintf("other:%d.%d.", i, n)) })
		}
	}
}

// repeat runs something at random times.
func (s *simulation) repeat(during Span, every time.Duration, do func()) {
	if at := max(s.now, during.From) + s.gap(every); at < during.To {
		s.at(at, nil, func() {
			do()
			s.repeat(during, every, do)
		})
	}
}

func (in *instance) read(k *key) { in.spawn(func() { in.readAndJudge(k) }) }

func (in *instance) readAndJudge(k *key) {
	if s, began := in.sim, in.sim.now; in.serving.holds(began) {
		if got := in.get(k, nil); got != nil {
			s.judgeRead(in, k, got, began)
		}
	}
}

// anyInstance returns one that can take a call, or nil.
func (s *simulation) anyInstance() *instance {
	in := pick(s.dice, s.instances...)
	if !in.serving.holds(s.now) || in.paused {
		return nil
	}
	return in
}

func (s *simulation) writeSomehow(k *key) {
	c := coherence.Change{Keys: []string{k.name}, Soft: s.chance(0.15)}
	switch hot := k.Every < 500*ms; {
	case !hot && s.chance(0.01):
		c = coherence.Change{All: true}
	case !hot && s.chance(0.02):
		c.Keys, c.Caches = nil, []string{k.cache.name}
	case len(k.Tags) > 0 && s.chance(0.3):
		c.Keys, c.Tags = nil, []string{pick(s.dice, k.Tags...)}
	}
	if k.Followed {
		if in := s.anyInstance(); in != nil && k.Load < 100*ms && s.chance(0.4) {
			in.spawn(func() { in.readOwnWrite(k, c) })
		} else {
			s.commit(c)
		}
		return
	}
	if s.NATS && s.chance(0.25) {
		s.request(c)
		return
	}
	in := s.anyInstance()
	if in == nil {
		return
	}
	in.spawn(func() {
		switch sets := len(c.Keys) == 1 && !c.Soft && s.chance(0.4); {
		case !in.serving.holds(s.now):
		case sets && k.shared && s.chance(0.4):
			var expect coherence.Version
			if found, _ := in.lookUp(k); found != nil {
				expect = found.Version
			}
			s.write(in, "compares and sets", c, func() control.Done { return in.set(k, &expect) })
		case sets:
			s.write(in, "sets", c, func() control.Done { return in.set(k, nil) })
		default:
			s.write(in, "invalidates", c, func() control.Done { return in.invalidate(c) })
		}
	})
}

// change writes the rows that c names, and returns them.
func (s *simulation) change(by *instance, verb string, c coherence.Change) (keys []*key) {
	s.result.Writes++
	for _, k := range s.keys {
		if k.namedBy(c) {
			k.version++
			keys = append(keys, k)
			s.note(k, "version %d of %v: %v %s %s", k.version, k, by, verb, describe(c))
		}
	}
	return keys
}

func (s *simulation) write(in *instance, verb string, c coherence.Change, call func() control.Done) {
	s.change(in, verb, c)
	s.call(in, c, call)
}

// call makes a call that invalidates the rows that c names, as they are now.
func (s *simulation) call(in *instance, c coherence.Change, call func() control.Done) control.Done {
	writes := make([]*write, len(s.keys))
	for i, k := range s.keys {
		if k.namedBy(c) {
			writes[i] = &write{Span{s.now, never}, k.version, c.Soft, in}
			k.writes = append(k.writes, writes[i])
		}
	}
	done := call()
	for i, w := range writes {
		if w != nil {
			w.To = s.now
			s.returned(in, s.keys[i], w, done)
		}
	}
	return done
}

// request is a publisher that reaches the stream whenever there is one.
func (s *simulation) request(c coherence.Change) {
	if s.broker.stream != nil {
		for _, k := range s.change(nil, "requests", c) {
			k.writes = append(k.writes, &write{Span{s.now, s.now}, k.version, c.Soft, nil})
		}
		must(s.publish(control.Outgoing{Subject: subjects.Requests(), Data: bus.EncodeRequest(c)}))
		s.broker.newest.published = true
	}
}

func (s *simulation) burst(b Burst, prefix string) {
	names := make([]string, b.Names)
	for i := range names {
		names[i] = prefix + strconv.Itoa(i)
	}
	c := coherence.Change{Keys: names}
	if b.Tag != "" {
		c = coherence.Change{Tags: []string{b.Tag}}
	} else if b.Tags {
		c = coherence.Change{Tags: names}
	}
	if b.By == Everyone {
		s.request(c)
	} else if in := s.instances[b.By]; in.serving.holds(s.now) && !in.paused {
		in.spawn(func() { s.write(in, "", c, func() control.Done { return in.invalidate(c) }) })
	}
}

func describe(c coherence.Change) string {
	text := fmt.Sprintf("%.40s", fmt.Sprint(slices.Concat(c.Keys, c.Tags, c.Caches)))
	if c.All {
		text = "everything"
	} else if c.Soft {
		text += " softly"
	}
	return text
}
