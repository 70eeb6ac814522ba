package link_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// rig is a link to a listener whose connections the test drives by hand.
type rig struct {
	*link.Link
	t        *testing.T
	listener net.Listener
}

func newRig(t *testing.T) *rig {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	return &rig{Link: testenv.Link(t, listener.Addr().String()), t: t, listener: listener}
}

func (r *rig) connect() (client, server net.Conn) {
	r.t.Helper()
	own := func(conn net.Conn, err error) net.Conn {
		if err != nil {
			r.t.Fatal(err)
		}
		r.t.Cleanup(func() { _ = conn.Close() })
		_ = conn.SetDeadline(time.Now().Add(testenv.Patience))
		return conn
	}
	return own(net.Dial("tcp", r.Addr())), own(r.listener.Accept())
}

func (r *rig) send(conn net.Conn, text string) {
	r.t.Helper()
	if _, err := io.WriteString(conn, text); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) expect(conn net.Conn, want string) {
	r.t.Helper()
	got := make([]byte, len(want))
	if _, err := io.ReadFull(conn, got); err != nil || string(got) != want {
		r.t.Fatalf("read %q, %v; want %q", got, err, want)
	}
}

func (r *rig) expectEnd(conn net.Conn) {
	r.t.Helper()
	if got, err := io.ReadAll(conn); len(got) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		r.t.Fatalf("read %q, %v; want the connection to end", got, err)
	}
}

func (r *rig) expectHeld(dir link.Direction, n int) {
	r.t.Helper()
	testenv.Eventually(r.t, "the link to hold the data", func() bool { return r.Held(dir) == n })
}

func TestCutClosesAndRefusesUntilHealed(t *testing.T) {
	r := newRig(t)
	client, server := r.connect()
	r.Cut(link.Both)
	r.expectEnd(client)
	r.expectEnd(server)
	if late, err := net.Dial("tcp", r.Addr()); err == nil { // the reset may overtake the dial
		_ = late.SetDeadline(time.Now().Add(testenv.Patience))
		r.expectEnd(late)
		_ = late.Close()
	}

	r.Heal()
	client, server = r.connect()
	r.send(client, "again")
	r.expect(server, "again")
}

func TestCutToClientLosesOnlyTheReply(t *testing.T) {
	r := newRig(t)
	client, server := r.connect()
	r.Cut(link.ToClient)
	r.send(client, "request")
	r.expect(server, "request")
	r.send(server, "reply")
	r.expectEnd(client)
}

func TestDropHoldsOneDirectionUntilHealed(t *testing.T) {
	r := newRig(t)
	r.Drop(link.ToServer)
	client, server := r.connect()
	r.send(client, "held")
	r.expectHeld(link.ToServer, 4)
	r.send(server, "passes")
	r.expect(client, "passes")
	_ = client.Close()

	_ = server.SetReadDeadline(time.Now().Add(50 * time.Millisecond))
	if n, err := server.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("read %d bytes, %v, through a black hole", n, err)
	}
	_ = server.SetReadDeadline(time.Now().Add(testenv.Patience))

	r.Heal()
	r.expect(server, "held")
	r.expectEnd(server)
	r.expectHeld(link.Both, 0)
}

func TestCutLosesWhatADropHeld(t *testing.T) {
	r := newRig(t)
	client, server := r.connect()
	r.Drop(link.Both)
	r.send(client, "lost")
	r.expectHeld(link.Both, 4)
	r.Cut(link.Both)
	r.Heal()
	r.expectEnd(server)
	r.expectHeld(link.Both, 0)
}

func TestDelay(t *testing.T) {
	r := newRig(t)
	client, server := r.connect()
	const delay = 60 * time.Millisecond
	r.Delay(link.ToServer, delay)
	start := time.Now()
	r.send(client, "slow")
	r.expect(server, "slow")
	if took := time.Since(start); took < delay {
		t.Fatalf("arrived after %v, want at least %v", took, delay)
	}

	r.Delay(link.ToServer, time.Hour)
	r.send(client, "stuck")
	r.expectHeld(link.ToServer, 5)
	r.send(server, "quick")
	r.expect(client, "quick")
	r.Heal()
	r.expect(server, "stuck")
}

func TestSwitchesLeaveNoHoleInAStream(t *testing.T) {
	r := newRig(t)
	client, server := r.connect()
	sent := make([]byte, 16<<20) // more than the link holds
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	var sender sync.WaitGroup
	defer sender.Wait()
	sender.Go(func() {
		_, _ = client.Write(sent) // a failure shows as a short read
		_ = client.Close()
	})

	var got bytes.Buffer
	for round := 0; got.Len() < len(sent); round++ {
		if round%2 == 0 {
			r.Drop(link.Both)
		}
		r.Delay(link.Both, time.Millisecond)
		r.Heal()
		if _, err := io.CopyN(&got, server, 64<<10); err != nil {
			t.Fatalf("after %d bytes: %v", got.Len(), err)
		}
	}
	if !bytes.Equal(got.Bytes(), sent) {
		t.Fatal("the stream changed on its way")
	}
}

func TestNewNamesABadTarget(t *testing.T) {
	if _, err := link.New("127.0.0.1"); err == nil || !strings.Contains(err.Error(), "missing port") {
		t.Fatalf("got %v, want an error about the port", err)
	}
}
