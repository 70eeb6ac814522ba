//go:build linux

package images

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/knell/knell/internal/testkit/testenv"
)

// That the images run is tested in knelltest.

func TestTheSameProgramGivesTheSameArchive(t *testing.T) {
	testenv.NeedRedis(t)
	path, err := exec.LookPath("redis-server")
	if err != nil {
		t.Fatal(err)
	}
	var archives [2][]byte
	for i := range archives {
		if archives[i], err = rootFS(t.Context(), "redis-server", path); err != nil {
			t.Fatal(err)
		}
	}
	if !bytes.Equal(archives[0], archives[1]) {
		t.Fatal("the archives differ, so every run would leave another image")
	}
}

func TestAScriptIsRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "wrapper")
	if err := os.WriteFile(path, []byte("#!/bin/sh\nexec redis-server\n"), 0o700); err != nil {
		t.Fatal(err)
	}
	if _, err := FromProgram(t.Context(), "wrapper", path); err == nil || !strings.Contains(err.Error(), "not a Linux executable") {
		t.Fatalf("got %v", err)
	}
}
