// Package purge turns arguments and lists of keys or tags into batches of
// invalidations, and keeps account of how far they got.
package purge

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/nameforms"
	"github.com/knell/knell/internal/split"
)

const (
	// A batch fits one request, even if JSON escapes every byte.
	batchNames = 1000
	batchBytes = 128 << 10
	// maxLine lets the longest key be written with every byte escaped.
	maxLine = 8 * limits.MaxKeyBytes
	// linger is how long a name waits for a full batch when input is slow.
	linger = 100 * time.Millisecond
)

// ErrInput is wrapped by errors that lie in the list itself.
var ErrInput = errors.New("bad input")

// Result counts what is durable. Whatever it leaves out may still be cached.
type Result struct {
	Keys   int  `json:"keys"`
	Tags   int  `json:"tags"`
	Caches int  `json:"caches"`
	All    bool `json:"all"`
	// Queued is set if some of it waits in the stream, since Redis was out of reach.
	Queued bool `json:"queued"`
	// Line is the line of the list up to which all is done.
	Line   int     `json:"line,omitempty"`
	Doubts []Doubt `json:"doubts,omitempty"`
	// Skipped counts the lines of a table that were not blank, and gave no name.
	Skipped []Doubt `json:"skipped,omitempty"`
}

// Empty reports whether nothing at all is done.
func (r Result) Empty() bool { return !r.All && r.Keys+r.Tags+r.Caches == 0 }

// Purge sends invalidations one batch at a time, so that a failure has a clear place.
type Purge struct {
	// Send returns nil once a change is durable, and says if it is only queued.
	Send func(context.Context, coherence.Change) (queued bool, err error)
	Soft bool
	// Progress, if set, is called after each batch.
	Progress func(Result)

	Result Result
}

// Arguments reads names from a command line. It sends nothing.
func (p *Purge) Arguments(s Syntax, args []string) ([]string, error) {
	names := make([]string, len(args))
	for i, arg := range args {
		var err error
		if names[i], err = s.Name(arg); err != nil {
			return nil, err
		}
		quoted := strings.HasPrefix(arg, `"`)
		it := item{names: names[i : i+1], doubts: s.doubts(names[i], quoted)}
		if !quoted && strings.ContainsAny(names[i], ",;") {
			it.doubts = append(it.doubts, takenWhole)
		}
		p.doubt(it)
	}
	return names, nil
}

// Change invalidates what c names, in as many batches as it takes.
func (p *Purge) Change(ctx context.Context, c coherence.Change) error {
	c.Soft = p.Soft
	for _, batch := range split.Chunks(c) {
		if err := p.send(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

// Explain adds to an error of Change or List what is left to do.
func (p *Purge) Explain(err error) error {
	if errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	}
	// A batch whose answer was lost may be done. One that was never read is not.
	state := "not confirmed"
	if errors.Is(err, ErrInput) {
		state = "not invalidated"
	}
	switch r := p.Result; {
	case err == nil:
		return nil
	case r.Line > 0:
		return fmt.Errorf("%w\nincomplete: the list is done through line %d, and the rest is %s; repeating all of it is safe", err, r.Line, state)
	case !r.Empty():
		return fmt.Errorf("%w\nincomplete: the rest is %s; repeating all of it is safe", err, state)
	case errors.Is(err, ErrInput):
		return fmt.Errorf("%w\nnothing was invalidated", err)
	}
	return fmt.Errorf("%w\nno invalidation is confirmed", err)
}

// send adds the other Unicode forms of the names, since an older server does not.
// They are not counted.
func (p *Purge) send(ctx context.Context, c coherence.Change) error {
	parts := []coherence.Change{c}
	if all := nameforms.Expand(c); all.Len() > c.Len() {
		parts = split.Chunks(all)
	}
	queued := false
	for _, part := range parts {
		waits, err := p.Send(ctx, part)
		if err != nil {
			return err
		}
		queued = queued || waits
	}
	r := &p.Result
	r.Keys, r.Tags, r.Caches = r.Keys+len(c.Keys), r.Tags+len(c.Tags), r.Caches+len(c.Caches)
	r.All, r.Queued = r.All || c.All, r.Queued || queued
	return nil
}

func (p *Purge) doubt(it item) {
	for _, reason := range it.doubts {
		p.Result.Doubts = count(p.Result.Doubts, Doubt{Reason: reason, Line: it.line, Name: it.names[len(it.names)-1]})
	}
}

// count adds one case to those with its reason.
func count(doubts []Doubt, one Doubt) []Doubt {
	at := slices.IndexFunc(doubts, func(d Doubt) bool { return d.Reason == one.Reason })
	if at < 0 {
		at, doubts = len(doubts), append(doubts, one)
	}
	doubts[at].Count++
	return doubts
}

// item is a line of a list, or a row of a table. It has names, skipped or err.
type item struct {
	line          int
	names, doubts []string
	skipped       *Doubt
	err           error
}

// List invalidates the names in r, one a line or a row. At a bad one it stops,
// after sending all before it. A list without a name is an error.
//
// A read cannot be interrupted, so if List fails, the caller must close r to
// end the goroutine that reads it.
func (p *Purge) List(ctx context.Context, s Syntax, r io.Reader) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	items := make(chan item, batchNames)
	go s.read(ctx, r, items)

	b := batch{purge: p, syntax: s}
	for {
		select {
		case it, more := <-items:
			switch {
			case ctx.Err() != nil:
				return ctx.Err()
			case !more && b.lines == 0:
				return fmt.Errorf("%w: the list holds no %ss", ErrInput, s.noun())
			case !more:
				return b.flush(ctx, b.lastLine)
			case it.err != nil:
				if err := b.flush(ctx, min(b.lastLine, it.line-1)); err != nil {
					return err
				}
				return fmt.Errorf("%w: %w", ErrInput, it.err)
			case it.skipped != nil:
				p.Result.Skipped = count(p.Result.Skipped, *it.skipped)
				continue
			}
			if err := b.add(ctx, it); err != nil {
				return err
			}
		case <-b.overdue:
			if err := b.flush(ctx, b.lastLine); err != nil {
				return err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s Syntax) read(ctx context.Context, r io.Reader, items chan<- item) {
	defer close(items)
	read := s.lineItems
	if s.Column != "" {
		read = s.columnItems
	}
	for it := range read(r) {
		select {
		case items <- it:
		case <-ctx.Done():
			return
		}
		if it.err != nil {
			return
		}
	}
}

// batch holds the lines that are read but not yet sent.
type batch struct {
	purge  *Purge
	syntax Syntax

	items           []item
	names, bytes    int
	overdue         <-chan time.Time
	lines, lastLine int
}

func (b *batch) add(ctx context.Context, it item) error {
	size := 0
	for _, name := range it.names {
		size += len(name)
	}
	if b.names+len(it.names) > batchNames || b.bytes+size > batchBytes {
		// Where files were joined, two items can share a line.
		if err := b.flush(ctx, min(b.lastLine, it.line-1)); err != nil {
			return err
		}
	}
	if len(b.items) == 0 {
		b.overdue = time.After(linger)
	}
	b.items, b.names, b.bytes = append(b.items, it), b.names+len(it.names), b.bytes+size
	b.lines, b.lastLine = b.lines+1, it.line
	return nil
}

// flush sends the batch, after which all up to the given line is done.
func (b *batch) flush(ctx context.Context, through int) error {
	if len(b.items) == 0 {
		return nil
	}
	p, names := b.purge, make([]string, 0, b.names)
	for _, it := range b.items {
		names = append(names, it.names...)
	}
	c := coherence.Change{Keys: names, Soft: p.Soft}
	if b.syntax.Tags {
		c.Keys, c.Tags = nil, names
	}
	if err := p.send(ctx, c); err != nil {
		return err
	}
	for _, it := range b.items {
		p.doubt(it)
	}
	p.Result.Line = through
	b.items, b.names, b.bytes, b.overdue = b.items[:0], 0, 0, nil
	if p.Progress != nil {
		p.Progress(p.Result)
	}
	return nil
}
