//go:build unix

package integration

import (
	"archive/tar"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"testing"

	"golang.org/x/sync/errgroup"
)

const releasedCommit = "547f88d4eefefe7c844a576f13cc0fdec6807c47"

// version is testdata/peer, built against one version of knell.
type version struct{ name, program string }

// buildVersions skips the test where history is absent. KNELL_TEST_REQUIRE does
// not forbid that, since nothing can be installed that would bring it back.
func buildVersions(t *testing.T) (released, today version) {
	t.Helper()
	if _, err := output(t, "..", "git", "cat-file", "-e", releasedCommit+"^{tree}"); err != nil {
		t.Skipf("skipped: it needs git and the released commit, which a source archive or shallow clone lacks: %v", err)
	}
	dir := t.TempDir()
	released, today = version{"released", filepath.Join(dir, "released")}, version{"today", filepath.Join(dir, "today")}
	overlay := releasedOverlay(t, dir)

	// With the test's own flags, the dependencies are in the build cache already.
	build := func(v version, flags ...string) error {
		if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
			flags = append(flags, "-race")
		}
		args := slices.Concat([]string{"build", "-buildvcs=false", "-ldflags=-s -w", "-o", v.program}, flags, []string{"./peer"})
		_, err := output(t, "testdata", "go", args...)
		return err
	}
	var builds errgroup.Group
	builds.Go(func() error { return build(released, "-overlay", overlay) })
	builds.Go(func() error { return build(today) })
	check(t, builds.Wait())
	return released, today
}

// releasedOverlay unpacks the released commit into dir, and returns an overlay
// that makes testdata the root of that module. The build cache goes by a
// package's folder, so building in dir itself would compile it all on every run.
func releasedOverlay(t *testing.T, dir string) (path string) {
	t.Helper()
	archive, err := output(t, "..", "git", "archive", "--format=tar", releasedCommit)
	check(t, err)
	root, err := filepath.Abs("testdata")
	check(t, err)

	replace := make(map[string]string)
	for files := tar.NewReader(bytes.NewReader(archive)); ; {
		header, err := files.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		check(t, err)
		if header.Typeflag != tar.TypeReg {
			continue
		}
		content, err := io.ReadAll(files)
		check(t, err)
		unpacked := filepath.Join(dir, strconv.Itoa(len(replace)))
		check(t, os.WriteFile(unpacked, content, 0o600))
		replace[filepath.Join(root, header.Name)] = unpacked
	}
	overlay, err := json.Marshal(struct{ Replace map[string]string }{replace})
	check(t, err)
	path = filepath.Join(dir, "overlay.json")
	check(t, os.WriteFile(path, overlay, 0o600))
	return path
}

func output(t *testing.T, dir, program string, args ...string) ([]byte, error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	cmd.Env = append(cmd.Environ(), "GOWORK=off")
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s %s: %w\n%s", program, args[0], err, &stderr)
	}
	return out, nil
}
