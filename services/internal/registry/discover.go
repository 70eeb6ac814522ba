package registry

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/batch"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/streams"
)

// exists asks both servers, since either may have lost its data or be out of
// reach. It says no only if both do.
func (r *Registry) exists(ctx context.Context, name string) (bool, error) {
	inRedis, redisErr := batch.Do(ctx, r.cfg.Timeout, func(ctx context.Context) (bool, error) {
		_, ok, err := keyspace.RecordedSettings(ctx, r.cfg.Redis, name)
		return ok, err
	})
	if inRedis {
		return true, nil
	}
	inNATS, natsErr := r.inStreams(ctx, name)
	switch {
	case len(inNATS) > 0:
		return true, nil
	case redisErr != nil:
		return false, fmt.Errorf("look for namespace %q: Redis: %w", name, redisErr)
	case natsErr != nil:
		return false, fmt.Errorf("look for namespace %q: %w", name, natsErr)
	}
	return false, nil
}

// inStreams returns the namespaces that streams know of, among those that a
// name or "*" selects. A stream for "knell.>" could hold any namespace, so it
// counts only for those that it has messages of.
func (r *Registry) inStreams(ctx context.Context, selector string) ([]string, error) {
	return streams.Ask(ctx, r.cfg.NATS, r.cfg.Timeout, func(ctx context.Context) (names []string, err error) {
		var subjects, shared []string
		found := r.js.ListStreams(ctx, jetstream.WithStreamListSubject(bus.Subjects(selector).Requests()))
		for info := range found.Info() {
			subjects = append(subjects, info.Config.Subjects...)
			if slices.ContainsFunc(info.Config.Subjects, func(s string) bool { return !validNamespace(namespaceIn(s)) }) {
				shared = append(shared, info.Config.Name)
			}
		}
		if err := found.Err(); err != nil {
			return nil, err
		}
		for _, name := range shared {
			held, err := r.subjectsHeld(ctx, name, selector)
			if err != nil {
				return nil, err
			}
			subjects = append(subjects, held...)
		}
		for _, subject := range subjects {
			if name := namespaceIn(subject); validNamespace(name) && (selector == "*" || name == selector) {
				names = append(names, name)
			}
		}
		slices.Sort(names)
		return slices.Compact(names), nil
	})
}

func (r *Registry) subjectsHeld(ctx context.Context, streamName, selector string) (subjects []string, err error) {
	stream, err := r.js.Stream(ctx, streamName)
	if err != nil {
		return nil, err
	}
	info, err := stream.Info(ctx, jetstream.WithSubjectFilter("knell."+selector+".*"))
	if err != nil {
		return nil, err
	}
	for subject := range info.State.Subjects {
		if ns := bus.Subjects(namespaceIn(subject)); subject == ns.Requests() || subject == ns.Events() {
			subjects = append(subjects, subject)
		}
	}
	return subjects, nil
}

// namespaceIn returns the second token of a subject under "knell.".
func namespaceIn(subject string) string {
	if tokens := strings.Split(subject, "."); len(tokens) == 3 && tokens[0] == "knell" {
		return tokens[1]
	}
	return ""
}

// Sweep opens the namespaces that are listed or exist, so that their requests
// are committed though nobody calls this replica. Sweeps must not overlap.
func (r *Registry) Sweep(ctx context.Context) error {
	names := slices.Clone(r.cfg.Namespaces)
	var errs []error
	if len(names) == 0 {
		var err error
		names, err = r.inStreams(ctx, "*")
		errs = append(errs, err)
	}
	for _, ns := range r.All() {
		if ns.Instance.State() == instance.Refused {
			// It was set up again with other settings, which a new instance adopts.
			errs = append(errs, ns.close())
			r.forget(ns.Name)
			names = append(names, ns.Name)
		}
	}
	var opening []*slot
	for _, name := range names {
		s, err := r.open(name, false)
		if err != nil {
			errs = append(errs, err)
			break
		}
		opening = append(opening, s)
	}
	for _, s := range opening {
		_, err := s.wait(ctx)
		errs = append(errs, err)
	}
	err := errors.Join(errs...)
	if complaint := fmt.Sprint(err); complaint != r.complaint && ctx.Err() == nil {
		if r.complaint = complaint; err != nil {
			r.cfg.Logger.Warn("cannot open every namespace", "error", err)
		}
	}
	return err
}
