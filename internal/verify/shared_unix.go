//go:build unix

package verify

import (
	"errors"
	"fmt"
	"math"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const headerBytes = int(unsafe.Sizeof(header{}))

func sharedBytes(spec Spec) int { return headerBytes + spec.subjects()*int(unsafe.Sizeof(subject{})) }

// CreateShared makes a source in a new file, which other processes of the same
// program on this machine can use through [OpenShared].
func CreateShared(path string, spec Spec) (*Source, error) {
	if err := spec.validate(); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err == nil {
		err = errors.Join(f.Truncate(int64(sharedBytes(spec))), f.Close())
	}
	if err != nil {
		return nil, fmt.Errorf("create source: %w", err)
	}
	return mapSource(path, &spec)
}

// OpenShared opens a source that [CreateShared] has made.
func OpenShared(path string) (*Source, error) { return mapSource(path, nil) }

func mapSource(path string, fresh *Spec) (*Source, error) {
	clock, err := machineClock()
	if err != nil {
		return nil, fmt.Errorf("read the monotonic clock: %w", err)
	}
	data, err := mapFile(path)
	if err != nil {
		return nil, fmt.Errorf("open source %s: %w", path, err)
	}
	s := &Source{header: (*header)(unsafe.Pointer(&data[0])), clock: clock, release: func() error { return unix.Munmap(data) }}
	if fresh != nil {
		s.spec, s.origin = *fresh, clock.earliest()-1
	}
	if s.spec.validate() != nil || len(data) != sharedBytes(s.spec) {
		return nil, errors.Join(fmt.Errorf("open source %s: %w", path, errNotSource), s.Close())
	}
	s.subjects = unsafe.Slice((*subject)(unsafe.Pointer(&data[headerBytes])), s.spec.subjects())
	return s, nil
}

var errNotSource = errors.New("the file holds no source")

func mapFile(path string) ([]byte, error) {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }() // The mapping outlives it.
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	if info.Size() <= int64(headerBytes) {
		return nil, errNotSource
	}
	return unix.Mmap(int(f.Fd()), 0, int(info.Size()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}

// machineClock relates Go's monotonic clock, which is cheap to read but counts
// from the start of the process, to the machine's.
func machineClock() (clock, error) {
	c := clock{base: time.Now(), low: math.MinInt64, high: math.MaxInt64}
	for range 64 {
		var now unix.Timespec
		before := time.Since(c.base)
		if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &now); err != nil {
			return c, err
		}
		after := time.Since(c.base)
		c.low, c.high = max(c.low, now.Nano()-int64(after)), min(c.high, now.Nano()-int64(before))
	}
	// Some systems give only microseconds.
	c.low, c.high = c.low-int64(time.Microsecond), c.high+int64(time.Microsecond)
	return c, nil
}
