//go:build unix

package embedded

import (
	"os"
	"syscall"
)

func pause(p *os.Process) error  { return p.Signal(syscall.SIGSTOP) }
func resume(p *os.Process) error { return p.Signal(syscall.SIGCONT) }

// terminate resumes the process first, since a paused one cannot act on SIGTERM.
func terminate(p *os.Process) error {
	if err := resume(p); err != nil {
		return err
	}
	return p.Signal(syscall.SIGTERM)
}
