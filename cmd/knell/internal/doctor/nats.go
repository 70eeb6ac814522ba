package doctor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/bus"
)

// streamBytes is what a stream that knell makes reserves of an account's storage.
const streamBytes = 64 << 20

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
		e.js, err = jetstream.New(nc)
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
	if limit := nc.MaxPayload(); limit < bus.MaxRequestBytes {
		e.warn("nats.payload", fmt.Sprintf("max_payload is %d bytes, so a large invalidation cannot be published", limit), "set max_payload to 1MB or more")
	}
	if err := e.jetStream(ctx); errors.Is(err, nats.ErrNoResponders) || errors.Is(err, jetstream.ErrJetStreamNotEnabledForAccount) {
		e.fail("nats.jetstream", "JetStream is not enabled", "start nats-server with -js, and give the account `jetstream: enabled`")
	} else if err != nil {
		e.fail("nats.jetstream", err.Error(), "check that JetStream is up and has a leader: nats server report jetstream")
	}
}

func (e *natsExam) jetStream(ctx context.Context) error {
	// A request that is not allowed gets no answer, so ask about each one first.
	ns, p := bus.Subjects(e.namespace), &prober{nc: e.nc}
	name, exists := ns.Stream(), false
	visible := p.subscribe(ctx, e.nc.NewInbox()+".*", "_INBOX.>")
	if visible = p.publish(ctx, "$JS.API.STREAM.NAMES", "") && visible; visible {
		found, err := e.js.StreamNameBySubject(ctx, ns.Requests())
		if exists = err == nil; exists {
			name = found
		} else if !errors.Is(err, jetstream.ErrStreamNotFound) {
			return err
		}
	}
	var stream jetstream.Stream
	if visible = p.publish(ctx, "$JS.API.STREAM.INFO."+name, "") && visible; visible && exists {
		var err error
		if stream, err = e.js.Stream(ctx, name); err != nil {
			return err
		}
	}
	var cfg *jetstream.StreamConfig
	if stream != nil {
		cfg = &stream.CachedInfo().Config
	} else if visible {
		p.publish(ctx, "$JS.API.STREAM.CREATE."+name, "")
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
		e.stream(stream.CachedInfo(), e.nc.ConnectedClusterName() != "")
		e.backlog(ctx, stream)
	} else if visible {
		return e.room(ctx)
	}
	return nil
}

// room checks that the account could make the stream.
func (e *natsExam) room(ctx context.Context) error {
	const check = "stream"
	ns := bus.Subjects(e.namespace)
	if other, err := e.js.StreamNameBySubject(ctx, ns.Events()); err == nil {
		e.fail(check, fmt.Sprintf("%s holds %s but not %s", other, ns.Events(), ns.Requests()), "give that stream both subjects, or neither")
		return nil
	}
	// Instances do without this request, so the user may well be denied it.
	var account jetstream.AccountInfo
	if (&prober{nc: e.nc}).publish(ctx, "$JS.API.INFO", "") {
		info, err := e.js.AccountInfo(ctx)
		if err != nil {
			return err
		}
		account = *info
	}
	switch limits := account.Limits; {
	case limits.MaxStreams > 0 && account.Streams >= limits.MaxStreams:
		e.fail(check, fmt.Sprintf("none yet, and the account has all of its %d streams", limits.MaxStreams), "raise the account's max_streams")
	case limits.MaxStore > 0 && limits.MaxStore-int64(account.ReservedStore) < streamBytes:
		e.fail(check, fmt.Sprintf("none yet, and the account cannot reserve %s for it", mib(streamBytes)),
			"raise the account's max_file, or make a smaller stream yourself")
	default:
		e.ok(check, "none yet; the first instance makes %s", ns.Stream())
	}
	return nil
}

// backlog checks that somebody commits the requests that publishers send.
func (e *natsExam) backlog(ctx context.Context, stream jetstream.Stream) {
	name := bus.Subjects(e.namespace).Committer()
	if !(&prober{nc: e.nc}).publish(ctx, "$JS.API.CONSUMER.INFO."+stream.CachedInfo().Config.Name+"."+name, "") {
		return
	}
	consumer, err := stream.Consumer(ctx, name)
	if errors.Is(err, jetstream.ErrConsumerNotFound) {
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
