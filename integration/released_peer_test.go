//go:build unix

package integration

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"testing"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/testkit/testenv"
)

const mixedNamespace = "mixed"

// mixed is a namespace that one instance of each version shares.
type mixed struct {
	t              *testing.T
	redis          *testenv.RedisServer
	nats           *testenv.NATSServer
	flags          []string
	writer, reader *peer
}

// eachMix runs a test with either version making the namespace, and either writing.
func eachMix(t *testing.T, versions [2]version, flags []string, test func(*mixed)) {
	for maker := range versions {
		for writer := range versions {
			t.Run(fmt.Sprintf("made by %s, written by %s", versions[maker].name, versions[writer].name), func(t *testing.T) {
				t.Parallel()
				m := &mixed{t: t, redis: testenv.Redis(t), nats: testenv.NATS(t), flags: flags}
				var peers [2]*peer
				peers[maker] = m.start(versions[maker])
				peers[1-maker] = m.start(versions[1-maker])
				m.writer, m.reader = peers[writer], peers[1-writer]
				test(m)
				m.writer.stop()
				m.reader.stop()
			})
		}
	}
}

// row writes the source, of which each process has a copy. The key is its own tag.
func (m *mixed) row(key, value string) {
	m.t.Helper()
	m.writer.do("row", key, value, key)
	m.reader.do("row", key, value, key)
}

// peer is a running testdata/peer.
type peer struct {
	version
	t         *testing.T
	redisLink *link.Link
	cmd       *exec.Cmd
	commands  io.WriteCloser
	replies   *bufio.Scanner
}

func (m *mixed) start(v version) *peer {
	t := m.t
	t.Helper()
	p := &peer{version: v, t: t, redisLink: testenv.Link(t, m.redis.Addr())}
	args := append([]string{"-redis", p.redisLink.Addr(), "-nats", m.nats.URL(), "-namespace", mixedNamespace}, m.flags...)
	var log tail
	p.cmd = exec.CommandContext(t.Context(), v.program, args...)
	p.cmd.Stderr, p.cmd.Env = &log, append(p.cmd.Environ(), "GORACE=atexit_sleep_ms=0")
	replies, err := p.cmd.StdoutPipe()
	check(t, err)
	p.replies = bufio.NewScanner(replies)
	p.commands, err = p.cmd.StdinPipe()
	check(t, err)
	check(t, p.cmd.Start())
	t.Cleanup(func() {
		_ = p.cmd.Wait() // It was stopped, or the test's context has killed it.
		if t.Failed() {
			t.Logf("log of %s:\n%s", v.name, &log)
		}
	})
	p.do("sync")
	return p
}

// stop ends the process, which must never have met anything that it did not expect.
func (p *peer) stop() {
	p.t.Helper()
	p.do("sync")
	s := p.stats()
	if s.EpochChanges+s.Drops+s.Malformed+s.Caches["product"].DecodeErrors > 0 {
		p.t.Errorf("%s changed epoch, dropped L1 or could not read something: %+v", p.name, s)
	}
	check(p.t, p.commands.Close())
	check(p.t, p.cmd.Wait())
}

func (p *peer) ask(words ...string) string {
	p.t.Helper()
	if _, err := fmt.Fprintln(p.commands, strings.Join(words, " ")); err != nil || !p.replies.Scan() {
		p.t.Fatalf("%s ended before it answered %v", p.name, words)
	}
	return p.replies.Text()
}

func (p *peer) answers(want string, words ...string) {
	p.t.Helper()
	if got := p.ask(words...); got != want {
		p.t.Fatalf("%s: %v: got %q, want %q", p.name, words, got, want)
	}
}

func (p *peer) do(words ...string) {
	p.t.Helper()
	p.answers("ok", words...)
}

// reads takes the value and the tier, such as "old l1".
func (p *peer) reads(key, want string) {
	p.t.Helper()
	p.answers(want, "get", key)
}

// comesTo reads a key until the answer starts with want.
func (p *peer) comesTo(key, want string) {
	p.t.Helper()
	testenv.EventuallyNoError(p.t, fmt.Sprintf("%s to read %s as %q", p.name, key, want), func() error {
		if got := p.ask("get", key); !strings.HasPrefix(got, want) {
			return fmt.Errorf("got %q", got)
		}
		return nil
	})
}

func (p *peer) stats() (s knell.Stats) {
	p.t.Helper()
	check(p.t, json.Unmarshal([]byte(p.ask("stats")), &s))
	return s
}
