package link

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"time"
)

const (
	// A direction of a connection holds at most maxChunks reads of chunkSize
	// bytes. Beyond that the sender blocks, as on a full TCP window.
	chunkSize = 16 << 10
	maxChunks = 256

	dialTimeout = 5 * time.Second
	acceptPause = 10 * time.Millisecond
)

// chunk is the result of one read. An error ends the stream, and waits its turn
// behind the switches like data.
type chunk struct {
	data []byte
	err  error
	sent time.Time
}

// accept keeps listening while the link is cut, so that the port stays its own.
func (l *Link) accept() {
	for {
		client, err := l.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			time.Sleep(acceptPause) // out of descriptors, most likely
			continue
		}
		l.admit(client)
	}
}

func (l *Link) admit(client net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.refusing() || len(l.conns) >= maxConns {
		reset(client)
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	l.conns[client] = cancel
	l.workers.Go(func() {
		l.serve(ctx, cancel, client)
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.conns, client)
	})
}

func reset(conn net.Conn) {
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	_ = conn.Close()
}

// serve joins a client to the server until both directions end or one fails.
func (l *Link) serve(ctx context.Context, cancel context.CancelFunc, client net.Conn) {
	defer cancel()
	dialer := net.Dialer{Timeout: dialTimeout}
	server, err := dialer.DialContext(ctx, "tcp", l.target)
	if err != nil {
		l.await(ctx, &l.toClient, time.Now()) // a black hole hides a refusal too
		reset(client)
		return
	}

	var pumps sync.WaitGroup
	pump := func(fl *flow, from, to net.Conn) {
		queue := make(chan chunk, maxChunks)
		pumps.Go(func() { l.read(fl, from, queue) })
		pumps.Go(func() {
			if !l.deliver(ctx, fl, queue, to) {
				cancel()
			}
			for c := range queue {
				l.hold(fl, -len(c.data))
			}
		})
	}
	pump(&l.toServer, client, server)
	pump(&l.toClient, server, client)
	l.workers.Go(func() {
		<-ctx.Done()
		_ = client.Close()
		_ = server.Close()
	})
	pumps.Wait()
}

// read runs ahead of delivery, so that a delay adds latency to a stream of
// messages instead of adding up.
func (l *Link) read(fl *flow, from net.Conn, queue chan<- chunk) {
	defer close(queue)
	buf := make([]byte, chunkSize)
	for {
		n, err := from.Read(buf)
		l.hold(fl, n)
		queue <- chunk{data: bytes.Clone(buf[:n]), err: err, sent: time.Now()}
		if err != nil {
			return
		}
	}
}

// deliver passes chunks on, and reports whether the stream ended cleanly.
func (l *Link) deliver(ctx context.Context, fl *flow, queue <-chan chunk, to net.Conn) bool {
	for c := range queue {
		open := l.await(ctx, fl, c.sent)
		l.hold(fl, -len(c.data))
		if !open {
			return false
		}
		if _, err := to.Write(c.data); err != nil {
			return false
		}
		if c.err != nil {
			tcp, ok := to.(*net.TCPConn)
			return ok && errors.Is(c.err, io.EOF) && tcp.CloseWrite() == nil
		}
	}
	return false
}

// await blocks while the switches hold back what was sent at the given time.
// It returns false if the connection must end instead.
func (l *Link) await(ctx context.Context, fl *flow, sent time.Time) bool {
	for {
		l.mu.Lock()
		state, changed := *fl, l.changed
		l.mu.Unlock()
		if state.cut || ctx.Err() != nil {
			return false
		}
		var due <-chan time.Time
		if !state.dropped {
			left := state.delay - time.Since(sent)
			if left <= 0 {
				return true
			}
			due = time.After(left)
		}
		select {
		case <-due:
		case <-changed:
		case <-ctx.Done():
		}
	}
}

func (l *Link) hold(fl *flow, n int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	fl.held += n
}
