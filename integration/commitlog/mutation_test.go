//go:build unix

package commitlog

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// mutation takes one mechanism out of the product, and names the scenario that must then find a stale read.
type mutation struct{ name, scenario, file, old, new string }

var mutations = []mutation{
	{"the primary's gate", "standby", "postgres/internal/follower/gate.go", "return len(c.hidden) > 0", "return false"},
	{"the replicas' gate", "replica", "postgres/internal/follower/deliver.go", "return c.End > replayed", "return c.End > replayed && false"},
	{"a new slot's clear", "followers", "postgres/internal/follower/heartbeat.go", "b.AddClear(h.Rules.Cover(), h.cause)", ""},
	{"the catalogue's fingerprint", "schema", "postgres/internal/follower/heartbeat.go", "effect.AddClear(t.Rule.Cover(), decode.Schema)", ""},
	{"the bound", "followers", "internal/follow/follow.go", "b.MaxLag - b.MaxLag/100", "time.Hour"},
}

// apply returns the file's path, and its text with the mutation.
func (m mutation) apply(t *testing.T) (path, text string) {
	path, err := filepath.Abs(filepath.Join("../..", m.file))
	must(t, err)
	source, err := os.ReadFile(path)
	must(t, err)
	before, after, found := strings.Cut(string(source), m.old)
	if !found || strings.Contains(after, m.old) {
		t.Fatalf("%s: %s does not have %q exactly once", m.name, m.file, m.old)
	}
	return path, before + m.new + after
}

func TestMutationsFitTheCode(t *testing.T) {
	for _, m := range mutations {
		m.apply(t)
	}
}

func TestMutationsAreFound(t *testing.T) {
	if !*mutate {
		t.Skip("builds this package once for each; run ./task mutate-follower")
	}
	verdict := regexp.MustCompile(`.*violations; the fleet's first is\n.*`)
	for _, m := range mutations {
		t.Run(m.name, func(t *testing.T) {
			path, text := m.apply(t)
			dir := t.TempDir()
			mutant, overlay := filepath.Join(dir, "mutant"), filepath.Join(dir, "overlay.json")
			replace, err := json.Marshal(struct{ Replace map[string]string }{map[string]string{path: mutant}})
			must(t, err)
			must(t, os.WriteFile(mutant, []byte(text), 0o600))
			must(t, os.WriteFile(overlay, replace, 0o600))
			out, err := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-count=1", "-overlay", overlay, "-run", "^TestCommitLog$/^"+m.scenario+"$").CombinedOutput()
			found := verdict.Find(out)
			if err == nil || found == nil {
				t.Fatalf("the checker found no violation:\n%s", out)
			}
			t.Logf("%s", found)
		})
	}
}
