//go:build unix

package integration

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/rpc"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"github.com/knell/knell/internal/link"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/internal/verify"
)

// callLimit is longer than any call of a worker gives itself.
const callLimit = 2 * testenv.Patience

// process is the test's side of a [Worker]. Its links outlive restarts, and are
// nil for a clustered server.
type process struct {
	f           *fleet
	name        string
	config      workerConfig
	redis, nats *link.Link
	log         tail

	cmd     *exec.Cmd // nil while dead
	rpc     *rpc.Client
	members []int
	frozen  bool
	// before is each instance's status when the present fault began.
	before []Status
}

// launch starts the process, and await waits until its instances have opened.
func (p *process) launch() {
	config, err := json.Marshal(p.config)
	p.f.must(err)
	program, err := os.Executable()
	p.f.must(err)
	cmd := exec.Command(program)
	cmd.Env = append(os.Environ(), workerEnv+"="+string(config), "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	// If the test dies, the kernel hangs up on a frozen process in a group of its own.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Stderr = &p.log
	in, err := cmd.StdinPipe()
	p.f.must(err)
	out, err := cmd.StdoutPipe()
	p.f.must(err)
	p.f.must(cmd.Start())
	p.cmd, p.rpc, p.members = cmd, rpc.NewClient(pipes{out, in}), nil
}

func (p *process) await() {
	for _, s := range p.status() {
		p.members = append(p.members, s.Member)
	}
	p.before = make([]Status, len(p.members))
	p.f.notef("%s runs as instance %v", p.name, p.members[:len(p.f.modes)])
}

// restart starts a killed process anew, on whole links that hold nothing of the old one.
func (p *process) restart() {
	p.heal(true)
	p.launch()
	p.await()
	p.f.work(p.f.load, p)
}

// kill is kill -9.
func (p *process) kill() {
	_ = p.cmd.Process.Kill() // It may have ended already.
	_ = p.cmd.Wait()         // The state says how.
	_ = p.rpc.Close()        // Wait has closed the pipes.
	if state := p.cmd.ProcessState; state.Exited() {
		p.f.t.Errorf("%s ended by itself: %v", p.name, state)
	}
	p.cmd, p.frozen = nil, false
	for i, member := range p.members {
		p.f.sources[i%len(p.f.modes)].Bury(member)
	}
}

func (p *process) freeze(on bool) {
	signal := syscall.SIGCONT
	if p.frozen = on; on {
		signal = syscall.SIGSTOP
	}
	p.f.must(p.cmd.Process.Signal(signal))
	p.f.notef("%s frozen: %t", p.name, on)
}

// heal undoes the faults of both links. What they hold is lost, or else arrives late.
func (p *process) heal(lose bool) {
	for _, l := range []*link.Link{p.redis, p.nats} {
		if l != nil {
			if lose {
				l.Cut(link.Both)
			}
			l.Heal()
		}
	}
}

// begin sends a call, and returns a function that waits for its result. An error
// of the call is returned; a worker that has died or hangs fails the test.
func begin[Out, In any](p *process, method string, in In) func() (Out, error) {
	out := new(Out)
	call := p.rpc.Go("Worker."+method, in, out, nil)
	return func() (Out, error) {
		p.f.t.Helper()
		select {
		case <-call.Done:
		case <-time.After(callLimit):
			_ = p.cmd.Process.Signal(syscall.SIGQUIT) // Its stacks go to the log.
			time.Sleep(time.Second)
			p.f.t.Fatalf("%s hangs in %s", p.name, method)
		}
		if call.Error == nil {
			return *out, nil
		}
		err := fmt.Errorf("%s: %s %+v: %w", p.name, method, in, call.Error)
		if _, answered := errors.AsType[rpc.ServerError](err); !answered {
			p.f.t.Fatal(err)
		}
		return *out, err
	}
}

// ask makes a call that must succeed.
func ask[Out, In any](p *process, method string, in In) Out {
	p.f.t.Helper()
	out, err := begin[Out](p, method, in)()
	p.f.must(err)
	return out
}

func (p *process) status() []Status { return ask[[]Status](p, "Status", None(false)) }

func (p *process) read(m mode, key int) verify.Answer {
	p.f.t.Helper()
	return ask[verify.Answer](p, "Read", p.f.call(m, key, 0))
}

func (p *process) write(m mode, key int, op verify.Op) error {
	_, err := begin[None](p, "Write", p.f.call(m, key, op))()
	return err
}

const tailBytes = 256 << 10

// tail keeps the end of what is written to it.
type tail struct {
	mu   sync.Mutex
	data []byte
}

func (t *tail) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.data = append(t.data, p...)
	t.data = t.data[max(0, len(t.data)-tailBytes):]
	return len(p), nil
}

func (t *tail) reset() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.data = nil
}

func (t *tail) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return string(t.data)
}
