//go:build unix

package verify

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func TestMappingsShareWritesVerdictsAndTime(t *testing.T) {
	path := filepath.Join(t.TempDir(), "source")
	first, err := CreateShared(path, Spec{Keys: 32, Strict: true, MaxStaleness: time.Second})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = first.Close() }()
	time.Sleep(10 * time.Millisecond) // The two clocks must not start together.
	second, err := OpenShared(path)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = second.Close() }()

	old, before := second.read(someKey), second.clock.earliest()
	court{first, t}.write(someKey, OpInvalidate, nil)
	time.Sleep(time.Millisecond)
	court{second, t}.want(0, reading{member: other, row: old, began: before})
	court{second, t}.want(Overdue, reading{member: other, row: old})
	if found := first.Violations(); len(found) != 1 || found[0].Instance != other {
		t.Errorf("the first mapping sees %v", found)
	}
}

func TestOpenSharedRefusesOtherFiles(t *testing.T) {
	for _, size := range []int{0, 1 << 20} {
		path := filepath.Join(t.TempDir(), "other")
		if err := os.WriteFile(path, make([]byte, size), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := OpenShared(path); !errors.Is(err, errNotSource) {
			t.Errorf("%d zero bytes: %v", size, err)
		}
	}
}
