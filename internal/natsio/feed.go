package natsio

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/traceparent"
)

const (
	// maxReplay is the most messages worth reading to close a gap.
	maxReplay = 100_000
	// replayWindow is how many are read at once.
	replayWindow = 32
	// liveWait is how long a quiet feed gets before the stream is read instead.
	liveWait = 5 * time.Millisecond
)

// feed tracks which stream messages have arrived. Live delivery may drop any of
// them, so only the unbroken run of sequences counts as consumed.
type feed struct {
	mu     sync.Mutex
	id     coherence.StreamID
	run    coherence.Run
	newest sighting
	// reached is signalled when the run gets to target.
	target  uint64
	reached chan struct{}
}

type sighting struct {
	seq uint64
	at  time.Time
}

func (f *feed) newestSeen() sighting {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.newest
}

// message is a stream message, however it arrived.
type message struct {
	sighting
	subject string
	header  nats.Header
	data    []byte
}

func (b *Bus) follow(id coherence.StreamID, rewound bool) {
	f := &b.feed
	f.mu.Lock()
	defer f.mu.Unlock()
	f.id, f.run, f.newest = id, coherence.Run{}, sighting{}
	b.to.Follow(id, rewound)
}

func (b *Bus) republished(m *nats.Msg) {
	// The server appends its headers after any that the publisher set.
	last := func(name string) string {
		if values := m.Header[name]; len(values) > 0 {
			return values[len(values)-1]
		}
		return ""
	}
	seq, badSeq := strconv.ParseUint(last(jetstream.SequenceHeader), 10, 64)
	at, badTime := time.Parse(time.RFC3339Nano, last(jetstream.TimeStampHeaer))
	if badSeq == nil && badTime == nil {
		b.deliver(message{sighting{seq, at}, last(jetstream.SubjectHeader), m.Header, m.Data}, true)
	}
}

// consumeFeed stands in for RePublish on a stream that lacks it.
func (b *Bus) consumeFeed(ctx context.Context, stream string, after uint64) error {
	consumer, err := b.js.OrderedConsumer(ctx, stream, jetstream.OrderedConsumerConfig{
		DeliverPolicy:     jetstream.DeliverByStartSequencePolicy,
		OptStartSeq:       max(after, b.feed.newestSeen().seq) + 1,
		InactiveThreshold: 30 * time.Second,
		MaxResetAttempts:  1,
	})
	if err != nil {
		return err
	}
	return pull(ctx, consumer, 256, func(m jetstream.Msg, meta *jetstream.MsgMetadata) {
		b.deliver(message{sighting{meta.Sequence.Stream, meta.Timestamp}, m.Subject(), m.Headers(), m.Data()}, true)
	})
}

// pull handles a consumer's messages until ctx ends or the consumer fails.
func pull(ctx context.Context, c jetstream.Consumer, buffer int, handle func(jetstream.Msg, *jetstream.MsgMetadata)) error {
	messages, err := c.Messages(jetstream.PullMaxMessages(buffer), jetstream.PullExpiry(10*time.Second))
	if err != nil {
		return err
	}
	defer messages.Stop()
	for {
		m, err := messages.Next(jetstream.NextContext(ctx))
		if err != nil {
			return err
		}
		if meta, err := m.Metadata(); err == nil {
			handle(m, meta)
		}
	}
}

func (b *Bus) deliver(m message, live bool) {
	f := &b.feed
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.id == 0 || b.ctx.Err() != nil {
		return
	}
	known := f.run.Has(m.seq)
	switch {
	case m.subject == b.ns.Events():
		// Even under a known sequence: it may be from a stream made anew.
		b.deliverEvent(m, known)
	case m.subject == b.ns.Requests() && !known:
		r, err := bus.ParseRequest(m.data)
		if err != nil {
			b.to.Malformed(m.seq, err)
		}
		if !r.Empty() {
			b.to.Request(m.seq, r, m.header.Get(traceparent.Header))
		}
	}
	if live && (m.seq > f.run.Highest()+1 || (known && m.at.After(f.newest.at))) {
		b.to.Behind()
	}
	if m.seq > f.newest.seq {
		f.newest = m.sighting
	}
	f.run.Add(m.seq)
	b.advanced()
}

func (b *Bus) deliverEvent(m message, known bool) {
	e, err := bus.ParseEvent(m.data)
	if err == nil && e.Partition >= b.opts.Settings.Partitions {
		err = fmt.Errorf("event: no partition %d", e.Partition)
	}
	switch {
	case err != nil:
		if !known {
			b.to.Malformed(m.seq, err)
		}
	case e.Marker != "":
		b.heardMarker(e.Marker)
	default:
		e.StreamSeq = m.seq
		b.to.Event(e)
	}
}

// advanced must be called with the feed locked.
func (b *Bus) advanced() {
	f := &b.feed
	b.to.Consumed(f.run.Through())
	if f.target != 0 && f.run.Through() >= f.target {
		f.target = 0
		select {
		case f.reached <- struct{}{}:
		default:
		}
	}
}

// CatchUp returns once every message up to s.Last has been delivered, or
// reported as lost. It reads from the stream what live delivery does not bring.
func (b *Bus) CatchUp(ctx context.Context, s State) error {
	f := &b.feed
	timer := time.NewTimer(liveWait)
	defer timer.Stop()
	for before, stalled := ^uint64(0), false; ; {
		f.mu.Lock()
		id, through := f.id, f.run.Through()
		f.target = s.Last
		f.mu.Unlock()
		switch {
		case id != s.ID:
			return errors.New("the stream was replaced")
		case through >= s.Last:
			return nil
		case stalled || through == before:
			stalled = true
			if err := b.replay(ctx, s); err != nil {
				return err
			}
			continue
		}
		before = through
		timer.Reset(liveWait)
		select {
		case <-f.reached:
		case <-timer.C:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// replay delivers the next window of missing messages.
func (b *Bus) replay(ctx context.Context, s State) error {
	missing := b.missing(s)
	found := make([]*jetstream.RawStreamMsg, len(missing))
	ctx, cancel := context.WithTimeout(ctx, b.opts.Timeout)
	defer cancel()
	var reads errgroup.Group
	for i, seq := range missing {
		reads.Go(func() (err error) {
			if found[i], err = s.stream.GetMsg(ctx, seq); err != nil && !errors.Is(err, jetstream.ErrMsgNotFound) {
				return fmt.Errorf("read message %d: %w", seq, err)
			}
			return nil
		})
	}
	if err := reads.Wait(); err != nil {
		return err
	}
	for i, m := range found {
		if m != nil {
			b.deliver(message{sighting{m.Sequence, m.Time}, m.Subject, m.Header, m.Data}, false)
			continue
		}
		b.feed.mu.Lock()
		b.giveUp(s, missing[i])
		b.feed.mu.Unlock()
	}
	return nil
}

// missing passes over what is not needed or not there, and returns what to read next.
func (b *Bus) missing(s State) (seqs []uint64) {
	f := &b.feed
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.id != s.ID {
		return nil
	}
	f.run.Skip(min(b.to.Skippable(), s.Last))
	b.advanced()
	b.giveUp(s, min(max(s.First, 1)-1, s.Last))
	if s.Last > f.run.Through()+maxReplay {
		b.giveUp(s, s.Last)
	}
	for seq := f.run.Through() + 1; seq <= s.Last && len(seqs) < replayWindow; seq++ {
		if !f.run.Has(seq) {
			seqs = append(seqs, seq)
		}
	}
	return seqs
}

// giveUp reports what is missing up to seq as lost. The feed must be locked.
func (b *Bus) giveUp(s State, seq uint64) {
	if f := &b.feed; f.id == s.ID && seq > f.run.Through() {
		b.to.Lost(f.run.Through()+1, seq)
		f.run.Skip(seq)
		b.advanced()
	}
}
