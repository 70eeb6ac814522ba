//go:build unix

package commitlog

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/poll"
	"github.com/knell/knell/postgres"
)

// followerEnv holds the configuration that makes this binary a follower.
const followerEnv = "KNELL_TEST_FOLLOWER"

type followerConfig struct {
	Redis, NATS string
	Postgres    postgres.Config
}

// status is what a follower prints, many times a second.
type status struct {
	State  string
	Lag    time.Duration
	Clears map[string]int64
}

// serveFollower follows until its standard input ends.
func serveFollower(config string) error {
	var cfg followerConfig
	if err := json.Unmarshal([]byte(config), &cfg); err != nil {
		return err
	}
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin) // Any end means that the test is gone.
		os.Exit(0)
	}()
	nc, err := nats.Connect(cfg.NATS, nats.MaxReconnects(-1), nats.ReconnectWait(50*time.Millisecond))
	if err != nil {
		return err
	}
	ctx := context.Background()
	client, err := knell.Open(ctx, knell.Config{
		Redis: redis.NewClient(&redis.Options{Addr: cfg.Redis}), NATS: nc, Namespace: namespace, AdoptSettings: true,
		Timeout: timeout, StartDegraded: true, Logger: slog.New(slog.NewTextHandler(os.Stderr, nil)),
	})
	if err != nil {
		return err
	}
	follower, err := postgres.Follow(ctx, client, cfg.Postgres)
	for out := json.NewEncoder(os.Stdout); err == nil; poll.Sleep(ctx, 50*time.Millisecond) {
		s := follower.Stats()
		err = out.Encode(status{s.State, s.Lag, s.Clears})
	}
	return err
}

// follower is the test's side of a follower's process.
type follower struct {
	f       *fleet
	name    string
	cmd     *exec.Cmd // nil while dead
	reading sync.WaitGroup
	latest  atomic.Pointer[status]
}

func (p *follower) start() {
	config, err := json.Marshal(p.f.followerConfig)
	p.f.must(err)
	program, err := os.Executable()
	p.f.must(err)
	cmd := exec.Command(program)
	cmd.Env = append(os.Environ(), followerEnv+"="+string(config), "GORACE=halt_on_error=1")
	// If the test dies, the kernel hangs up on a frozen process in a group of its own.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Stderr = p.f.timeline.of(p.name)
	_, err = cmd.StdinPipe()
	p.f.must(err)
	out, err := cmd.StdoutPipe()
	p.f.must(err)
	p.f.must(cmd.Start())
	p.cmd = cmd
	p.latest.Store(&status{State: "starting"})
	p.reading.Go(func() {
		for lines := json.NewDecoder(out); ; {
			s := new(status)
			if lines.Decode(s) != nil {
				return
			}
			p.latest.Store(s)
		}
	})
	p.f.notef("%s started", p.name)
}

// kill is kill -9.
func (p *follower) kill() {
	if p.cmd == nil {
		return
	}
	_ = p.cmd.Process.Kill() // It may have ended already.
	p.reading.Wait()
	_ = p.cmd.Wait() // The state says how.
	if state := p.cmd.ProcessState; state.Exited() {
		p.f.t.Errorf("%s ended by itself: %v", p.name, state)
	}
	p.cmd = nil
	p.latest.Store(&status{State: "dead"})
	p.f.notef("%s killed", p.name)
}

func (p *follower) freeze() { p.signal(syscall.SIGSTOP) }
func (p *follower) thaw()   { p.signal(syscall.SIGCONT) }

func (p *follower) signal(s syscall.Signal) {
	p.f.must(p.cmd.Process.Signal(s))
	p.f.notef("%s: %v", p.name, s)
}

func (p *follower) status() status { return *p.latest.Load() }

// clears counts those of all followers for a cause.
func (f *fleet) clears(cause string) (n int64) {
	for _, p := range f.followers {
		n += p.status().Clears[cause]
	}
	return n
}

// roles fails unless both followers hold a slot and have caught up. After a lapse both may be active for a minute.
func (f *fleet) roles() (active, second *follower, err error) {
	active, second = f.followers[0], f.followers[1]
	if active.status().State != "active" {
		active, second = second, active
	}
	if a, s := active.status(), second.status(); a.State != "active" || (s.State != "standby" && s.State != "active") || max(a.Lag, s.Lag) > maxLag {
		err = fmt.Errorf("the followers are %+v and %+v", a, s)
	}
	return active, second, err
}
