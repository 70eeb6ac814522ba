package remote

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/cenkalti/backoff/v4"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/api"
)

const (
	// MaxLast is the furthest back that a watch can start.
	MaxLast = 100_000
	// maxEvent fits the largest request with every byte escaped.
	maxEvent = 8 * bus.MaxRequestBytes
	// silence is how long a stream may bring nothing, not even the server's
	// keep-alive comment, before it counts as broken.
	silence = 45 * time.Second
)

// Watch follows a namespace's events.
type Watch struct {
	// After is the id to start after. Without one it starts Last messages back.
	After string
	Last  int
	// Event gets each event once, in order. Its error ends the watch.
	Event func(api.Event) error
	// Note is told when the watch begins, breaks and resumes.
	Note func(string)

	// started is set once the server has answered, and live while a stream is open.
	started, live bool
}

// Run watches until ctx ends, Event fails, or the server refuses for good. Once
// the server has answered, it reconnects for ever and resumes where it was.
func (w *Watch) Run(ctx context.Context, n Namespace) error {
	pace := backoff.NewExponentialBackOff(backoff.WithInitialInterval(100*time.Millisecond),
		backoff.WithMaxInterval(2*time.Second), backoff.WithMaxElapsedTime(0))
	return backoff.Retry(func() error {
		err := w.follow(ctx, n)
		problem, refused := errors.AsType[*api.Problem](err)
		switch {
		case ctx.Err() != nil || errors.As(err, new(*backoff.PermanentError)):
		case w.live:
			w.Note(fmt.Sprintf("lost the stream (%v); reconnecting", err))
			pace.Reset()
		case HasCode(err, api.CodeNoNamespace):
			if !w.started {
				w.Note("the namespace does not exist yet; waiting for it")
			}
			// All that it will hold is newer than this watch.
			w.started, w.Last = true, MaxLast
		case !w.started || (refused && problem.Status < 500 && problem.Code != api.CodeBusy):
			err = backoff.Permanent(err)
		}
		w.live = false
		return err
	}, backoff.WithContext(pace, ctx))
}

// follow reads one connection to its end, and never returns nil.
func (w *Watch) follow(ctx context.Context, n Namespace) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watchdog := time.AfterFunc(n.client.timeout, cancel)
	defer watchdog.Stop()

	path, header := n.path+"/events", http.Header{"Accept": {"text/event-stream"}}
	if w.After != "" {
		header.Set("Last-Event-ID", w.After)
	} else if w.Last > 0 {
		path += "?last=" + strconv.Itoa(w.Last)
	}
	resp, err := n.client.send(ctx, path, nil, header)
	if err != nil && ctx.Err() != nil {
		return n.client.tooSlow()
	} else if err != nil {
		return err
	}
	defer func() { _ = resp.Body.Close() }()
	if !strings.HasPrefix(resp.Header.Get("Content-Type"), "text/event-stream") {
		return n.client.foreign(resp.Status)
	}
	err = readEvents(watchedReader{resp.Body, watchdog}, w.dispatch)
	if errors.Is(err, context.Canceled) {
		return fmt.Errorf("nothing came for %v", silence)
	}
	return err
}

func (w *Watch) dispatch(id, data string) error {
	if data != "" {
		var e api.Event
		if err := json.Unmarshal([]byte(data), &e); err != nil {
			return backoff.Permanent(fmt.Errorf("read event %s: %w", id, err))
		}
		switch {
		case e.Type != api.EventReady:
			if err := w.Event(e); err != nil {
				return backoff.Permanent(err)
			}
		case w.After == "":
			w.Note("watching")
		default:
			w.Note("watching, after " + w.After)
		}
	}
	if w.started, w.live = true, true; id != "" {
		w.After = id
	}
	return nil
}

// watchedReader runs a timer only while it waits, since a reader that is held
// up by its own output says nothing about the connection.
type watchedReader struct {
	io.Reader
	watchdog *time.Timer
}

func (r watchedReader) Read(p []byte) (int, error) {
	r.watchdog.Reset(silence)
	defer r.watchdog.Stop()
	return r.Reader.Read(p)
}

// readEvents parses server-sent events. One that is cut short is not
// dispatched, so that it comes again on the next connection.
func readEvents(r io.Reader, dispatch func(id, data string) error) error {
	lines := bufio.NewScanner(r)
	lines.Buffer(nil, maxEvent)
	var id, data string
	for lines.Scan() && len(data) <= maxEvent {
		field, value, _ := strings.Cut(lines.Text(), ":")
		switch value = strings.TrimPrefix(value, " "); {
		case field == "id":
			id = value
		case field == "data":
			data += value + "\n"
		case lines.Text() == "" && id+data != "":
			if err := dispatch(id, data); err != nil {
				return err
			}
			id, data = "", ""
		}
	}
	switch err := lines.Err(); {
	case errors.Is(err, bufio.ErrTooLong) || len(data) > maxEvent:
		return backoff.Permanent(fmt.Errorf("an event is over the limit of %d bytes", maxEvent))
	case err != nil:
		return err
	}
	return errors.New("the server closed it")
}
