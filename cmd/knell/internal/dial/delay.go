package dial

import (
	"bytes"
	"context"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"
)

// The delay is in the connection and not in a proxy, so that it also holds for
// the nodes that a client discovers, and TLS still sees their names.

// maxHeldWrites bounds what a connection holds. Beyond it a write blocks, as on a
// full TCP window.
const maxHeldWrites = 4096

// Delay adds d to each round trip of later clients to a data server.
func (r *Redis) Delay(d time.Duration) {
	if d <= 0 {
		return
	}
	plain := r.client
	r.client = func() redis.UniversalClient {
		client := plain()
		if cluster, ok := client.(*redis.ClusterClient); ok {
			cluster.OnNewNode(func(node *redis.Client) { node.AddHook(delayer(d)) })
		} else {
			client.AddHook(delayer(d))
		}
		return client
	}
}

// Delay adds d to each round trip of later connections.
func (n *NATS) Delay(d time.Duration) {
	if d > 0 {
		n.options = append(n.options, nats.SetCustomDialer(delayer(d)))
	}
}

// delayer is a [redis.Hook] and a [nats.CustomDialer].
type delayer time.Duration

func (d delayer) Dial(network, addr string) (net.Conn, error) {
	return d.wrap(net.DialTimeout(network, addr, natsTimeout))
}

func (d delayer) DialHook(next redis.DialHook) redis.DialHook {
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		return d.wrap(next(ctx, network, addr))
	}
}

func (delayer) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (delayer) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}

func (d delayer) wrap(conn net.Conn, err error) (net.Conn, error) {
	if err != nil {
		return nil, err
	}
	c := &delayedConn{Conn: conn, delay: time.Duration(d), held: make(chan heldWrite, maxHeldWrites), closed: make(chan struct{})}
	go c.deliver()
	return c, nil
}

// delayedConn sends each write a fixed time after it was made. Writes do not wait
// for each other, so the delay does not limit throughput. Close loses what it holds.
type delayedConn struct {
	net.Conn
	delay time.Duration
	held  chan heldWrite
	// deadline is for getting a write into held. Its delivery comes later, and has none.
	deadline atomic.Pointer[time.Time]

	closing sync.Once
	closed  chan struct{}
}

type heldWrite struct {
	data []byte
	due  time.Time
}

func (c *delayedConn) Write(p []byte) (int, error) {
	var expired <-chan time.Time
	if t := c.deadline.Load(); t != nil && !t.IsZero() {
		expired = time.After(time.Until(*t))
	}
	select {
	case <-c.closed:
		return 0, net.ErrClosed
	default:
	}
	select {
	case c.held <- heldWrite{bytes.Clone(p), time.Now().Add(c.delay)}:
		return len(p), nil
	case <-expired:
		return 0, os.ErrDeadlineExceeded
	case <-c.closed:
		return 0, net.ErrClosed
	}
}

// deliver ends with the connection.
func (c *delayedConn) deliver() {
	for {
		select {
		case <-c.closed:
			return
		case w := <-c.held:
			select {
			case <-c.closed:
				return
			case <-time.After(time.Until(w.due)):
			}
			if _, err := c.Conn.Write(w.data); err != nil {
				_ = c.Close() // The next read or write reports it.
				return
			}
		}
	}
}

func (c *delayedConn) SetDeadline(t time.Time) error {
	c.deadline.Store(&t)
	return c.SetReadDeadline(t)
}

func (c *delayedConn) SetWriteDeadline(t time.Time) error {
	c.deadline.Store(&t)
	return nil
}

func (c *delayedConn) Close() (err error) {
	c.closing.Do(func() {
		close(c.closed)
		err = c.Conn.Close()
	})
	return err
}
