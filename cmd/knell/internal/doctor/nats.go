package doctor

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/natsio"
	"github.com/knell/knell/internal/streams"
)

type natsExam struct {
	exam
	service bool
	nc      *nats.Conn
	js      jetstream.JetStream
}

func (e *natsExam) run(ctx context.Context, dialer NATSDialer) {
	const check = "nats.connection"
	began := time.Now()
	deadline, _ := ctx.Deadline()
	// Refusals are read from the connection, so that the handler need not print them.
	nc, err := dialer.Connect(nats.Timeout(time.Until(deadline)), nats.NoReconnect(), nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}))
	if err == nil {
		defer nc.Close()
		e.js, err = streams.JetStream(nc, dialer.Domain())
	}
	if err != nil {
		e.fail(check, err.Error(), connectionFix(err,
			"give the right credentials: a user in the URL with KNELL_NATS_PASSWORD, KNELL_NATS_TOKEN, --nats-creds or --nats-nkey",
			"use tls:// only with a TLS server; give its authority in --nats-ca, and --nats-cert and --nats-key if it asks for them"))
		return
	}
	e.nc = nc
	e.ok(check, "%v answered in %v", dialer, time.Since(began).Round(100*time.Microsecond))
	// Streams have metadata from 2.10 on.
	e.version("nats.version", nc.ConnectedServerVersion(), 2, 10)
	if limit := nc.MaxPayload(); limit < leastMessage {
		e.warn("nats.payload", fmt.Sprintf("max_payload is %d bytes, so instances may get a large invalidation as a clear of L1", limit), "set max_payload to 1MB or more")
	}
	switch err := e.jetStream(ctx); {
	case errors.Is(err, nats.ErrNoResponders) && dialer.Domain() != "":
		e.fail("nats.jetstream", fmt.Sprintf("the domain %q does not answer", dialer.Domain()), "check --jetstream-domain, and the leaf node's link")
	case errors.Is(err, nats.ErrNoResponders), errors.Is(err, jetstream.ErrJetStreamNotEnabledForAccount):
		e.fail("nats.jetstream", "JetStream is not enabled here",
			"start nats-server with -js, and give the account `jetstream: enabled`; behind a leaf node, give --jetstream-domain")
	case err != nil:
		e.fail("nats.jetstream", err.Error(), "check that JetStream is up and has a leader: nats server report jetstream")
	}
}

func (e *natsExam) jetStream(ctx context.Context) error {
	// A request that is not allowed gets no answer, so ask about each one first.
	ns, p := bus.Subjects(e.namespace), e.prober()
	name, exists := ns.Stream(), false
	visible := p.subscribe(ctx, e.nc.NewInbox()+".*", "_INBOX.>")
	if visible = p.publish(ctx, p.api+"STREAM.NAMES", "") && visible; visible {
		found, err := e.js.StreamNameBySubject(ctx, ns.Requests())
		if exists = err == nil; exists {
			name = found
		} else if !errors.Is(err, jetstream.ErrStreamNotFound) {
			return err
		}
	}
	var stream jetstream.Stream
	if visible = p.publish(ctx, p.api+"STREAM.INFO."+name, "") && visible; visible && exists {
		var err error
		if stream, err = e.js.Stream(ctx, name); err != nil {
			return err
		}
	}
	var cfg *jetstream.StreamConfig
	if stream != nil {
		cfg = &stream.CachedInfo().Config
	} else if visible {
		p.publish(ctx, p.api+"STREAM.CREATE."+name, "")
	}
	p.instance(ctx, ns, name, cfg)
	if e.service {
		p.service(ctx, ns, name)
	}
	if p.err != nil {
		return p.err
	}
	e.permissions(p)

	if e.looked = visible; stream != nil {
		e.stream(ctx, stream.CachedInfo())
		e.backlog(ctx, stream)
	} else if visible {
		return e.room(ctx)
	}
	return nil
}

// room checks that an instance could make the stream, by making one like it.
func (e *natsExam) room(ctx context.Context) error {
	const check = "stream"
	ns := bus.Subjects(e.namespace)
	if other, err := e.js.StreamNameBySubject(ctx, ns.Events()); err == nil {
		e.fail(check, fmt.Sprintf("%s holds %s but not %s", other, ns.Events(), ns.Requests()), "give that stream both subjects, or neither")
		return nil
	}
	if _, err := e.js.Stream(ctx, ns.Stream()); err == nil {
		e.fail(check, ns.Stream()+" exists, with other subjects", fmt.Sprintf("give it %s and %s, or delete it", ns.Requests(), ns.Events()))
		return nil
	}
	if !e.alone(ctx, false) {
		return nil
	}
	// Instances do without these, so the user may well be denied them.
	trial, p := natsio.NewTrial(e.js, e.namespace), e.prober()
	if !p.publish(ctx, p.api+"STREAM.CREATE."+trial.Name(), "") || !p.publish(ctx, p.api+"STREAM.DELETE."+trial.Name(), "") {
		e.warn(check, "none yet, and this user may not make a trial one, so the limits were not checked",
			"start an instance, which says what it lacks; or run this as a user who may make and delete any stream")
		return p.err
	}
	switch lessened, err := trial.Run(ctx); {
	case err != nil:
		e.fail(check, "none yet, and making one fails: "+err.Error(), "correct that, or make the stream yourself")
	case len(lessened) > 0:
		e.warn(check, "none yet, and the limits allow only one with "+strings.Join(lessened, " and "), "raise the account's max_file, or its limits for three replicas")
	default:
		e.ok(check, "none yet; the first instance makes %s", ns.Stream())
	}
	return nil
}

// alone checks that no stream of another domain holds the subjects.
func (e *natsExam) alone(ctx context.Context, exists bool) bool {
	err := natsio.CheckAlone(ctx, e.nc, e.namespace, exists)
	if err != nil {
		e.fail("stream.domain", err.Error(), "keep one stream, and give its domain to every instance, and here as --jetstream-domain")
	}
	return err == nil
}

// backlog checks that somebody commits the requests that publishers send.
func (e *natsExam) backlog(ctx context.Context, stream jetstream.Stream) {
	name := bus.Subjects(e.namespace).Committer()
	if p := e.prober(); !p.publish(ctx, p.api+"CONSUMER.INFO."+stream.CachedInfo().Config.Name+"."+name, "") {
		return
	}
	consumer, err := stream.Consumer(ctx, name)
	if errors.Is(err, jetstream.ErrConsumerNotFound) {
		if stream.CachedInfo().State.Consumers > 0 {
			e.warn("stream.requests", "the stream has consumers, but not "+name+", without which requests are committed late",
				"start an instance; if that does not make it, raise max_consumers")
		}
		return
	} else if err != nil {
		e.warn("stream.requests", "cannot read the consumer: "+err.Error(), "see: nats consumer info "+stream.CachedInfo().Config.Name+" "+name)
		return
	}
	info := consumer.CachedInfo()
	if waiting := info.NumPending + uint64(info.NumAckPending); waiting > 0 && info.NumWaiting == 0 {
		e.warn("stream.requests", fmt.Sprintf("%d wait to be committed, and no instance is taking them", waiting),
			"start an instance, or knell serve; each commits them before it trusts the cache")
	} else {
		e.ok("stream.requests", "%d wait to be committed", waiting)
	}
}
