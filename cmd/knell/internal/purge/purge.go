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
	"github.com/knell/knell/internal/textin"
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
		p.doubt(s, item{names: names[i : i+1], quoted: strings.HasPrefix(arg, `"`)})
	}
	return names, nil
}

// Change invalidates what c names, in as many batches as it takes.
func (p *Purge) Change(ctx context.Context, c coherence.Change) error {
	c.Soft = p.Soft
	for _, batch := range coherence.Pack(c) {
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

func (p *Purge) send(ctx context.Context, c coherence.Change) error {
	queued, err := p.Send(ctx, c)
	if err != nil {
		return err
	}
	r := &p.Result
	r.Keys, r.Tags, r.Caches = r.Keys+len(c.Keys), r.Tags+len(c.Tags), r.Caches+len(c.Caches)
	r.All, r.Queued = r.All || c.All, r.Queued || queued
	return nil
}

func (p *Purge) doubt(s Syntax, it item) {
	for _, reason := range s.doubts(it.names, it.quoted) {
		at := slices.IndexFunc(p.Result.Doubts, func(d Doubt) bool { return d.Reason == reason })
		if at < 0 {
			at = len(p.Result.Doubts)
			p.Result.Doubts = append(p.Result.Doubts, Doubt{Reason: reason, Line: it.line, Name: it.names[len(it.names)-1]})
		}
		p.Result.Doubts[at].Count++
	}
}

// item is a line of a list.
type item struct {
	line   int
	names  []string
	quoted bool
	err    error
}

// List invalidates the names in r, one a line. At a bad line it stops, after
// sending all before it. A list without a name is an error.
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
	for line, err := range textin.Lines(r, maxLine) {
		it := item{line: line.Number, quoted: strings.HasPrefix(strings.TrimFunc(line.Text, isPadding), `"`), err: err}
		if err == nil {
			if it.names, err = s.line(line.Text); err != nil {
				it.err = fmt.Errorf("line %d: %w", line.Number, err)
			} else if len(it.names) == 0 {
				continue
			}
		}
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
	size := len(it.names) * len(it.names[len(it.names)-1])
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
		p.doubt(b.syntax, it)
	}
	p.Result.Line = through
	b.items, b.names, b.bytes, b.overdue = b.items[:0], 0, 0, nil
	if p.Progress != nil {
		p.Progress(p.Result)
	}
	return nil
}
