package natsio

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/streams"
)

// ErrUnfit reports a stream that knell cannot rely on. knell never edits a stream.
var ErrUnfit = errors.New("unfit stream")

// maxInstances is above the servers' defaults of 1,000 consumers and 512 waiting
// pulls, which would cap the size of a fleet.
const maxInstances = 1 << 15

// leastMessage is enough for a clear.
const leastMessage = 512

func settingsKey(ns bus.Subjects) string { return "knell.settings." + string(ns) }

// RecordedSettings returns the settings in a stream's metadata, and false if
// there are none, as in a stream that an operator made.
func RecordedSettings(cfg *jetstream.StreamConfig, namespace string) (coherence.Settings, bool, error) {
	text, ok := cfg.Metadata[settingsKey(bus.Subjects(namespace))]
	if !ok {
		return coherence.Settings{}, false, nil
	}
	settings, err := coherence.ParseSettings(text)
	return settings, err == nil, err
}

// CheckStream returns an [ErrUnfit] that says what to change, or nil.
func CheckStream(js jetstream.JetStream, cfg *jetstream.StreamConfig, namespace string) error {
	ns := bus.Subjects(namespace)
	holds := func(subject string) bool {
		return slices.ContainsFunc(cfg.Subjects, func(pattern string) bool { return matches(pattern, subject) })
	}
	var fault string
	switch {
	case !holds(ns.Requests()) || !holds(ns.Events()):
		fault = fmt.Sprintf("its subjects must include %s and %s", ns.Requests(), ns.Events())
	case cfg.Retention != jetstream.LimitsPolicy:
		fault = "its retention must be limits, so that every instance can read every message"
	case cfg.NoAck:
		fault = "no_ack must be off"
	case cfg.Sealed:
		fault = "it is sealed"
	case cfg.SubjectTransform != nil:
		fault = "it must not transform subjects"
	case cfg.AllowMsgCounter:
		fault = "it is for counters, and takes no other messages"
	case maxMessage(js.Conn(), cfg) < leastMessage:
		fault = fmt.Sprintf("its max_msg_size and the server's max_payload must be at least %d", leastMessage)
	case remote(js) && (cfg.MaxMsgSize <= 0 || int64(cfg.MaxMsgSize) > crossable(js.Conn())):
		fault = fmt.Sprintf("its max_msg_size must be at most %d, since reading a larger message would close the leaf node's link", crossable(js.Conn()))
	default:
		return nil
	}
	return fmt.Errorf("%w %s: %s", ErrUnfit, cfg.Name, fault)
}

// Republishes reports whether a stream feeds instances by itself. If not, each
// instance needs a consumer of its own.
func Republishes(cfg *jetstream.StreamConfig, namespace string) bool {
	ns := bus.Subjects(namespace)
	return cfg.RePublish != nil && *cfg.RePublish == jetstream.RePublish{Source: ns.Stored(), Destination: ns.Feed()}
}

func matches(pattern, subject string) bool {
	want, have := strings.Split(pattern, "."), strings.Split(subject, ".")
	for i, token := range want {
		if i == len(have) || (token != ">" && token != "*" && token != have[i]) {
			return false
		}
		if token == ">" {
			return true
		}
	}
	return len(want) == len(have)
}

// Destroy deletes a namespace's stream if knell made it.
func Destroy(ctx context.Context, js jetstream.JetStream, namespace string) error {
	stream, err := FindStream(ctx, js, namespace)
	if errors.Is(err, bus.ErrNoStream) {
		return nil
	} else if err != nil {
		return err
	}
	cfg := &stream.CachedInfo().Config
	if cfg.Description != description {
		return nil
	}
	if err := js.DeleteStream(ctx, cfg.Name); err != nil {
		return fmt.Errorf("delete stream: %w", err)
	}
	return nil
}

const description = "knell invalidations"

// FindStream returns the stream that holds a namespace's subjects, whatever its
// name, or [bus.ErrNoStream].
func FindStream(ctx context.Context, js jetstream.JetStream, namespace string) (jetstream.Stream, error) {
	return streams.Find(ctx, js, bus.Subjects(namespace).Requests())
}
