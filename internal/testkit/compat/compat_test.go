package compat

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/knell/knell/internal/testkit/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type complaints struct {
	testing.TB
	text string
}

func (c *complaints) Errorf(format string, args ...any) { c.text += fmt.Sprintf(format, args...) }

func TestHold(t *testing.T) {
	for _, c := range []struct{ lines, add, complaint, after string }{
		{"c a", "", "", "a\nc\n"},
		{"a b c", "", "./task api:\nb", "a\nc\n"},
		{"a b c", "1", "", "a\nb\nc\n"},
		{"a", "", "gone or changed:\nc", "a\nc\n"},
		{"a b", "1", "gone or changed:\nc", "a\nb\nc\n"},
	} {
		t.Setenv("KNELL_API_ADD", c.add)
		path, got := filepath.Join(t.TempDir(), "list.txt"), &complaints{TB: t}
		must(t, os.WriteFile(path, []byte("a\nc\n"), 0o600))
		Hold(got, path, strings.Fields(c.lines))
		after, err := os.ReadFile(path)
		must(t, err)
		if string(after) != c.after || !strings.HasSuffix(got.text, c.complaint) || (c.complaint == "") != (got.text == "") {
			t.Errorf("%+v: the file is %q, and the complaint %q", c, after, got.text)
		}
	}
}
