// Package compat holds what has been released to what is built now: the lists
// in api/, and the data of format 1 in testdata/format1.
package compat

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// Hold fails unless the file at path has exactly these lines. With
// KNELL_API_ADD=1 it adds new ones to the file. It never removes any, since a
// program may rely on each.
func Hold(t testing.TB, path string, lines []string) {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	recorded := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	name := "api/" + filepath.Base(path)
	if gone := without(recorded, lines); len(gone) > 0 {
		t.Errorf("%s promises these, and they are gone or changed:\n%s", name, strings.Join(gone, "\n"))
	}
	switch added := without(lines, recorded); {
	case len(added) == 0:
	case os.Getenv("KNELL_API_ADD") != "1":
		t.Errorf("%s lacks these; if they are to be kept for good, run ./task api:\n%s", name, strings.Join(added, "\n"))
	default:
		all := slices.Compact(slices.Sorted(slices.Values(append(recorded, added...))))
		if err := os.WriteFile(path, []byte(strings.Join(all, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

func without(lines, others []string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return slices.Contains(others, line) })
}
