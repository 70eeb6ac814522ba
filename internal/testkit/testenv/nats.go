package testenv

import (
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/knell/knell/internal/embedded"
	"github.com/knell/knell/internal/link"
)

// NATSServer is a NATS server with JetStream that lives as long as one test.
type NATSServer struct{ *embedded.NATS }

// NATS starts a server inside the test process.
func NATS(t testing.TB) *NATSServer {
	t.Helper()
	server, err := embedded.StartNATS(t.Context(), embedded.NATSConfig{})
	own(t, server, err)
	return &NATSServer{server}
}

// Conn returns a connection that reconnects fast and for ever, unless opts say
// otherwise.
func (n *NATSServer) Conn(t testing.TB, opts ...nats.Option) *nats.Conn {
	t.Helper()
	return NATSConn(t, n.URL(), opts...)
}

// Linked returns a connection like [NATSServer.Conn] and the link that only it
// goes through.
func (n *NATSServer) Linked(t testing.TB, opts ...nats.Option) (*nats.Conn, *link.Link) {
	t.Helper()
	l := Link(t, n.Addr())
	return NATSConn(t, l.Addr(), opts...), l
}

// NATSConn returns a connection like [NATSServer.Conn] to any server.
func NATSConn(t testing.TB, urls string, opts ...nats.Option) *nats.Conn {
	t.Helper()
	conn, err := nats.Connect(urls, append([]nats.Option{
		nats.MaxReconnects(-1),
		nats.ReconnectWait(10 * time.Millisecond),
		nats.ReconnectJitter(5*time.Millisecond, 5*time.Millisecond),
	}, opts...)...)
	if err != nil {
		t.Fatalf("connect to NATS: %v", err)
	}
	t.Cleanup(conn.Close)
	return conn
}
