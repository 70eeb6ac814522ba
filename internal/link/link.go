// Package link is a loopback TCP proxy whose traffic can be cut, dropped or
// delayed. A connection through it delivers its bytes in order and without a
// gap, or ends.
//
// Toxiproxy is not used because its black hole discards bytes, so that healing
// must close the connection and a late delivery cannot be staged, and because
// its proxy comes with an HTTP server, a logger and a metrics client.
package link

import (
	"context"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/knell/knell/internal/freeport"
)

// Direction selects the traffic that a switch acts on.
type Direction uint8

const (
	// ToServer is what clients send.
	ToServer Direction = 1 << iota
	// ToClient is what the server sends.
	ToClient
	// Both is all traffic.
	Both = ToServer | ToClient
)

// maxConns bounds the open connections; further ones are refused.
const maxConns = 4096

// flow is the state of one direction.
type flow struct {
	cut, dropped bool
	delay        time.Duration
	held         int // bytes read and not yet passed on
}

// Link forwards connections to one server. Its switches add up until
// [Link.Heal], and its methods are safe for concurrent use.
type Link struct {
	target   string
	listener net.Listener
	workers  sync.WaitGroup

	mu                 sync.Mutex
	toServer, toClient flow
	changed            chan struct{} // closed and replaced when a switch moves
	conns              map[net.Conn]context.CancelFunc
	closed             bool
}

// New starts a healthy link to the server at target, a host:port.
func New(target string) (*Link, error) {
	if _, _, err := net.SplitHostPort(target); err != nil {
		return nil, fmt.Errorf("link target: %w", err)
	}
	listener, err := net.Listen("tcp", freeport.Addr(0))
	if err != nil {
		return nil, fmt.Errorf("link to %s: %w", target, err)
	}
	l := &Link{
		target:   target,
		listener: listener,
		changed:  make(chan struct{}),
		conns:    make(map[net.Conn]context.CancelFunc),
	}
	l.workers.Go(l.accept)
	return l, nil
}

// Addr returns the host:port for clients to dial.
func (l *Link) Addr() string { return l.listener.Addr().String() }

// Cut breaks the link so that its users notice. Cut(Both) closes every
// connection, losing what the link holds, and resets new ones. Cutting one
// direction closes a connection as soon as it has data to go that way, so
// Cut(ToClient) lets a command run and loses its reply.
func (l *Link) Cut(dir Direction) { l.set(dir, func(fl *flow) { fl.cut = true }) }

// Drop turns the link into a silent black hole: connections stay open, new ones
// are accepted, and nothing arrives, not even a close. What was sent arrives
// after Heal, as TCP would retransmit it. To lose it for good, Cut before healing.
func (l *Link) Drop(dir Direction) { l.set(dir, func(fl *flow) { fl.dropped = true }) }

// Delay makes data arrive d after it was sent. It replaces an earlier delay,
// also for data on its way.
func (l *Link) Delay(dir Direction, d time.Duration) { l.set(dir, func(fl *flow) { fl.delay = d }) }

// Heal undoes every switch and lets held data through at once.
func (l *Link) Heal() { l.set(Both, func(fl *flow) { *fl = flow{held: fl.held} }) }

// Held returns how many bytes wait in the link. A test can poll it to learn
// that a request or a reply has reached a Drop.
func (l *Link) Held(dir Direction) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	held := 0
	l.eachFlow(dir, func(fl *flow) { held += fl.held })
	return held
}

// Close ends every connection and waits for the link's goroutines. It may be
// called again.
func (l *Link) Close() {
	l.mu.Lock()
	l.closed = true
	l.closeConns()
	l.mu.Unlock()
	_ = l.listener.Close()
	l.workers.Wait()
}

func (l *Link) set(dir Direction, change func(*flow)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.eachFlow(dir, change)
	if l.refusing() {
		l.closeConns()
	}
	close(l.changed)
	l.changed = make(chan struct{})
}

func (l *Link) eachFlow(dir Direction, f func(*flow)) {
	if dir&ToServer != 0 {
		f(&l.toServer)
	}
	if dir&ToClient != 0 {
		f(&l.toClient)
	}
}

func (l *Link) refusing() bool { return l.closed || l.toServer.cut && l.toClient.cut }

func (l *Link) closeConns() {
	for client, cancel := range l.conns {
		cancel()
		_ = client.Close()
	}
}
