// Package released builds a program against the released commit, so that tests and
// benchmarks can run it beside today's code.
package released

import (
	"archive/tar"
	"bytes"
	"context"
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
	"strings"

	"golang.org/x/sync/errgroup"
)

const commit = "547f88d4eefefe7c844a576f13cc0fdec6807c47"

// ErrNoHistory reports that the released commit cannot be had.
var ErrNoHistory = errors.New("it needs git and the released commit, which a source archive or shallow clone lacks")

// Build builds the main package in the folder source twice, and returns the
// programs, which it puts in dir. The folder above source must hold no go.mod.
func Build(ctx context.Context, source, dir string) (released, today string, err error) {
	if source, err = filepath.Abs(source); err != nil {
		return "", "", err
	}
	root := filepath.Dir(source)
	overlay, err := unpack(ctx, root, dir)
	if err != nil {
		return "", "", err
	}
	// With the caller's own flags, the dependencies are in the build cache already.
	build := func(program string, flags ...string) error {
		if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
			flags = append(flags, "-race")
		}
		args := slices.Concat([]string{"build", "-buildvcs=false", "-ldflags=-s -w", "-o", program}, flags, []string{source})
		_, err := output(ctx, root, "go", args...)
		return err
	}
	released, today = filepath.Join(dir, "released"), filepath.Join(dir, "today")
	var builds errgroup.Group
	builds.Go(func() error { return build(released, "-overlay", overlay) })
	builds.Go(func() error { return build(today) })
	return released, today, builds.Wait()
}

// unpack puts the released commit's files in dir, and returns an overlay that makes
// root the root of that module. The build cache goes by a package's folder, so
// building in dir itself would compile it all on every run.
func unpack(ctx context.Context, root, dir string) (overlay string, err error) {
	top, err := output(ctx, root, "git", "rev-parse", "--show-toplevel")
	if err == nil {
		_, err = output(ctx, root, "git", "cat-file", "-e", commit+"^{tree}")
	}
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrNoHistory, err)
	}
	archive, err := output(ctx, strings.TrimSpace(string(top)), "git", "archive", "--format=tar", commit)
	if err != nil {
		return "", err
	}
	replace := make(map[string]string)
	for files := tar.NewReader(bytes.NewReader(archive)); ; {
		header, err := files.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return "", err
		} else if header.Typeflag != tar.TypeReg {
			continue
		}
		unpacked := filepath.Join(dir, strconv.Itoa(len(replace)))
		content, err := io.ReadAll(files)
		if err := errors.Join(err, os.WriteFile(unpacked, content, 0o600)); err != nil {
			return "", err
		}
		replace[filepath.Join(root, header.Name)] = unpacked
	}
	text, err := json.Marshal(struct{ Replace map[string]string }{replace})
	overlay = filepath.Join(dir, "overlay.json")
	return overlay, errors.Join(err, os.WriteFile(overlay, text, 0o600))
}

func output(ctx context.Context, dir, program string, args ...string) ([]byte, error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	cmd.Env = append(cmd.Environ(), "GOWORK=off")
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s %s: %w\n%s", program, args[0], err, &stderr)
	}
	return out, nil
}
