package httpapi

import (
	"context"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/knell/knell/internal/streams"
	"github.com/knell/knell/services/internal/events"
)

func (s *Server) streamEvents(c *call) error {
	opening, cancel := context.WithTimeout(c.ctx, s.RequestTimeout)
	defer cancel()
	ns, err := s.Namespaces.ForRead(opening, c.namespace)
	if err != nil {
		return err
	}
	stream, err := ns.Stream.Open(opening)
	if err != nil {
		return err
	}
	from, err := c.startingCursor(stream.CachedInfo())
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(c.ctx)
	defer cancel()
	defer context.AfterFunc(s.Closing, cancel)()
	defer context.AfterFunc(ns.Instance.Context(), cancel)()
	ns.Events.Serve(ctx, c, stream.CachedInfo(), from)
	return nil
}

func (c *call) startingCursor(info *jetstream.StreamInfo) (streams.Cursor, error) {
	back, err := c.number("last", 0, 0, 100_000)
	if id := c.r.Header.Get("Last-Event-ID"); id != "" && err == nil {
		return events.ParseID(id)
	}
	start, end := streams.Start(info), streams.End(info)
	end.Seq -= min(uint64(back), end.Seq-start.Seq)
	return end, err
}
