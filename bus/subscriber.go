package bus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/nameforms"
	"github.com/knell/knell/internal/streams"
)

// subscribeTimeout bounds each call to NATS, and so the time to notice a silent outage.
const subscribeTimeout = 2 * time.Second

// SubscriberConfig configures a [Subscriber]. Only JetStreamDomain may be left out.
type SubscriberConfig struct {
	// NATS stays the caller's, to close after the subscriber.
	NATS      *nats.Conn
	Namespace string
	// JetStreamDomain is that of knell.Config.
	JetStreamDomain string

	// Invalidate is called with what was invalidated, set or cleared. It may hear
	// of one change twice: when it is requested, and when Redis has committed it.
	Invalidate func(Request)
	// Missed is called when an invalidation may have gone unheard, so the program
	// should drop all that it has cached. The causes are a lost connection, a stream
	// that was purged, rewound or made again, an event that is unreadable or does
	// not come, and a Redis that lost its data. During an outage it is called
	// every few seconds, and once more when the subscriber reads again.
	Missed func(cause error)
}

// Subscriber tells a program with a cache of its own what a namespace invalidates.
// Its callbacks run one at a time, on its goroutine; the stream waits for them.
//
// It sees only the stream, so it is weaker than a knell cache. It has no lease:
// an outage takes it a few seconds to notice, and Strict mode does not wait for
// it. It learns that an event never reached the stream only from a later one,
// so keep a TTL. And the program must not store a value whose load overlapped a
// callback that names it; package coherence has a guard for that.
type Subscriber struct {
	cfg      SubscriberConfig
	subjects Subjects
	gaps     gaps
	// failure is why the stream is not being read, or nil.
	failure error

	stop    context.CancelFunc
	stopped chan struct{}
}

// Subscribe hears all that the stream stores after it returns. ctx bounds only
// the start. It returns [ErrNoStream] if no instance has ever opened the namespace.
func Subscribe(ctx context.Context, cfg SubscriberConfig) (*Subscriber, error) {
	if cfg.NATS == nil || cfg.Invalidate == nil || cfg.Missed == nil {
		return nil, limits.Invalidf("SubscriberConfig: it needs NATS, Invalidate and Missed")
	}
	if err := cmp.Or(limits.CheckNamespace(cfg.Namespace), limits.CheckDomain(cfg.JetStreamDomain)); err != nil {
		return nil, err
	}
	js, err := streams.JetStream(cfg.NATS, cfg.JetStreamDomain)
	if err != nil {
		return nil, err
	}
	s := &Subscriber{cfg: cfg, subjects: Subjects(cfg.Namespace), stopped: make(chan struct{})}
	source := streams.Source{JS: js, Subject: s.subjects.Requests(), Timeout: subscribeTimeout}
	stream, err := source.Open(ctx)
	if err != nil {
		return nil, fmt.Errorf("subscribe: %w", err)
	}
	tail := streams.Tail{
		Source: source, At: streams.End(stream.CachedInfo()),
		Message: s.message, Lost: s.lost, Failed: s.failed, Reading: s.reading,
	}
	ctx, s.stop = context.WithCancel(context.Background())
	go func() {
		defer close(s.stopped)
		tail.Run(ctx)
	}()
	return s, nil
}

// Close stops the subscriber, and waits for a running callback, which therefore
// must not call it.
func (s *Subscriber) Close() {
	s.stop()
	<-s.stopped
}

func (s *Subscriber) message(m streams.Message) bool {
	switch m.Subject {
	case s.subjects.Requests():
		// Like an instance, take what can be made out of a malformed one.
		change, _ := ParseRequest(m.Data)
		s.invalidate(nameforms.Expand(change))
	case s.subjects.Events():
		s.event(m.Data)
	}
	s.report(s.gaps.overdue(time.Now()))
	return true
}

func (s *Subscriber) event(data []byte) {
	e, err := ParseEvent(data)
	if err == nil && e.Marker == "" {
		s.invalidate(e.Change)
		err = s.gaps.add(&e, time.Now())
	}
	s.report(err)
}

func (s *Subscriber) invalidate(c coherence.Change) {
	if !c.Empty() {
		s.cfg.Invalidate(Request(c))
	}
}

func (s *Subscriber) report(missed error) {
	if missed != nil {
		s.cfg.Missed(missed)
	}
}

func (s *Subscriber) lost(after, through streams.Cursor) bool {
	if after.Reaches(through) {
		s.report(fmt.Errorf("the stream no longer holds %d unread messages", through.Seq-after.Seq))
	} else {
		s.report(errors.New("the stream was made again, or lost its latest messages"))
	}
	return true
}

func (s *Subscriber) failed(err error) {
	s.failure = err
	s.report(fmt.Errorf("cannot read the stream: %w", err))
}

func (s *Subscriber) reading() {
	if s.failure != nil {
		// The stream may have been rewound, and grown past the subscriber's cursor again.
		s.report(fmt.Errorf("reading the stream again, after: %w", s.failure))
		s.failure = nil
	}
	s.report(s.gaps.overdue(time.Now()))
}
