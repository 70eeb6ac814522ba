package natsio

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/control"
)

// The server's codes for the refusals that another configuration may avoid.
const (
	codeNoPeers      jetstream.ErrorCode = 10005
	codeMaxConsumers jetstream.ErrorCode = 10026
	codeMaxStreams   jetstream.ErrorCode = 10027
	codeNoStorage    jetstream.ErrorCode = 10047
	codeNotClustered jetstream.ErrorCode = 10074
	codeNoTier       jetstream.ErrorCode = 10120
	codeStreamTooBig jetstream.ErrorCode = 10122
)

const (
	defaultReplicas   = 3
	defaultStreamSize = 64 << 20
	// leastStreamSize is the smallest stream that knell makes.
	leastStreamSize = 8 << 20
)

// smallerSizes stay clear of round numbers. A stream as large as its account's
// storage refuses messages before it would discard any.
var smallerSizes = []int64{30 << 20, 15 << 20, leastStreamSize}

func streamConfig(js jetstream.JetStream, ns bus.Subjects, replicas int) jetstream.StreamConfig {
	cfg := jetstream.StreamConfig{
		Name:         ns.Stream(),
		Description:  description,
		Subjects:     []string{ns.Requests(), ns.Events()},
		RePublish:    &jetstream.RePublish{Source: ns.Stored(), Destination: ns.Feed()},
		Storage:      jetstream.FileStorage,
		Replicas:     replicas,
		MaxAge:       24 * time.Hour,
		MaxBytes:     defaultStreamSize,
		MaxMsgs:      control.MaxReplay,
		MaxConsumers: maxInstances,
	}
	if js.Options().Domain != "" {
		cfg.MaxMsgSize = int32(min(crossable(js.Conn()), MaxReadable))
	} else if js.Conn().MaxPayload() > MaxReadable {
		cfg.MaxMsgSize = MaxReadable
	}
	return cfg
}

// create makes as much of cfg as the server and the account allow, and says what
// it gave up. It finds the limits by trying, since a client cannot ask for them all.
func create(ctx context.Context, js jetstream.JetStream, cfg jetstream.StreamConfig) (stream jetstream.Stream, reductions []string, err error) {
	// The connected server's cluster says nothing of a JetStream behind a leaf node.
	chosen, sizes, single := cfg.Replicas != 0, smallerSizes, false
	if !chosen {
		cfg.Replicas = defaultReplicas
	}
	for {
		stream, err = js.CreateStream(ctx, cfg)
		refusal, refused := errors.AsType[*jetstream.APIError](err)
		if !refused {
			break
		}
		code := refusal.ErrorCode
		tooBig := code == codeNoStorage || code == codeStreamTooBig
		switch {
		case code == codeMaxConsumers && cfg.MaxConsumers != 0:
			cfg.MaxConsumers = 0
		case len(sizes) > 0 && (tooBig || (code == codeNoPeers && strings.Contains(refusal.Description, "storage"))):
			cfg.MaxBytes, sizes = sizes[0], sizes[1:]
		// Servers that are missing may come back, so they are no reason for one replica.
		case !chosen && cfg.Replicas > 1 && (tooBig || code == codeNotClustered || code == codeNoTier):
			cfg.Replicas, cfg.MaxBytes, sizes = 1, defaultStreamSize, smallerSizes
			single = code != codeNotClustered && (remote(js) || js.Conn().ConnectedClusterName() != "")
		default:
			return nil, nil, advise(err, code, cfg.Replicas)
		}
	}
	if err != nil {
		return nil, nil, err
	}
	if single {
		reductions = append(reductions, "one replica instead of three")
	}
	if cfg.MaxBytes < defaultStreamSize {
		reductions = append(reductions, fmt.Sprintf("%d MiB instead of %d", cfg.MaxBytes>>20, defaultStreamSize>>20))
	}
	return stream, reductions, nil
}

func advise(err error, code jetstream.ErrorCode, replicas int) error {
	var advice string
	switch code {
	case codeNoPeers:
		advice = fmt.Sprintf("%d servers must be up and have room; start those that are down, or set StreamReplicas", replicas)
	case codeMaxStreams:
		advice = "raise the account's max_streams, or add knell's subjects to a stream that it has"
	case codeNoStorage, codeStreamTooBig:
		advice = fmt.Sprintf("it needs %d MiB of the account's max_file and the server's max_file_store", leastStreamSize>>20)
	case codeNotClustered, codeNoTier:
		advice = "change StreamReplicas"
	default:
		return err
	}
	return fmt.Errorf("%w (%s)", err, advice)
}

// Trial is a stream like the one that an instance would make, under a name and
// subjects that no instance looks for.
type Trial struct {
	js  jetstream.JetStream
	cfg jetstream.StreamConfig
}

// NewTrial makes nothing yet.
func NewTrial(js jetstream.JetStream, namespace string) Trial {
	ns := bus.Subjects(namespace)
	cfg, own := streamConfig(js, ns, 0), "_knell."+namespace+".trial."+rand.Text()
	cfg.Name, cfg.Description = "KNELL-TRIAL-"+rand.Text(), "left by knell doctor; safe to delete"
	cfg.Subjects, cfg.RePublish = []string{own + ".in"}, &jetstream.RePublish{Source: own + ".in", Destination: own + ".out"}
	return Trial{js, cfg}
}

// Name returns the stream's name.
func (t Trial) Name() string { return t.cfg.Name }

// Run makes the stream and deletes it. It returns what the limits made it give up.
func (t Trial) Run(ctx context.Context) (reductions []string, err error) {
	_, reductions, err = create(ctx, t.js, t.cfg)
	if _, refused := errors.AsType[*jetstream.APIError](err); refused {
		return nil, err
	}
	// A call that was given up may have made it all the same.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	if failed := t.js.DeleteStream(ctx, t.cfg.Name); failed != nil && !errors.Is(failed, jetstream.ErrStreamNotFound) {
		err = errors.Join(err, fmt.Errorf("%s may be left behind: %w", t.cfg.Name, failed))
	}
	return reductions, err
}
