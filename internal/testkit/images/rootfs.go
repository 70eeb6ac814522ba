package images

import (
	"archive/tar"
	"bytes"
	"context"
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
)

// rootFS returns a tar archive with the program at /name, its libraries where
// this machine has them, and the directories that servers write to. The same
// files give the same bytes.
func rootFS(ctx context.Context, name, path string) ([]byte, error) {
	libs, err := libraries(ctx, path)
	if err != nil {
		return nil, err
	}
	var buf bytes.Buffer
	archive := tar.NewWriter(&buf)
	for _, dir := range []string{"data/", "tmp/"} {
		if err := archive.WriteHeader(&tar.Header{Typeflag: tar.TypeDir, Name: dir, Mode: 0o1777}); err != nil {
			return nil, err
		}
	}
	if err := addFile(archive, name, path); err != nil {
		return nil, err
	}
	for _, lib := range libs {
		if err := addFile(archive, strings.TrimPrefix(lib, "/"), lib); err != nil {
			return nil, err
		}
	}
	if err := archive.Close(); err != nil {
		return nil, err
	}
	return buf.Bytes(), nil
}

// addFile follows symbolic links, whose targets the image would lack.
func addFile(archive *tar.Writer, name, path string) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if err := archive.WriteHeader(&tar.Header{Name: name, Mode: 0o755, Size: int64(len(data))}); err != nil {
		return err
	}
	_, err = archive.Write(data)
	return err
}

// libraries returns the paths of a program's loader and shared libraries.
func libraries(ctx context.Context, path string) ([]string, error) {
	file, err := elf.Open(path)
	if err != nil {
		return nil, fmt.Errorf("%s is not a Linux executable: %w", path, err)
	}
	defer func() { _ = file.Close() }()
	if !slices.ContainsFunc(file.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) {
		return nil, nil
	}
	out, err := exec.CommandContext(ctx, "ldd", path).CombinedOutput()
	if err != nil {
		return nil, fmt.Errorf("ldd %s: %w\n%s", path, err, out)
	}
	if bytes.Contains(out, []byte("not found")) {
		return nil, fmt.Errorf("%s lacks a library:\n%s", path, out)
	}
	libs := slices.DeleteFunc(strings.Fields(string(out)), func(word string) bool { return word[0] != '/' })
	slices.Sort(libs)
	return slices.Compact(libs), nil
}
