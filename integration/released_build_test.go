//go:build unix

package integration

import (
	"errors"
	"testing"

	"github.com/knell/knell/internal/testkit/released"
)

// version is testdata/peer, built against one version of knell.
type version struct{ name, program string }

// buildVersions skips the test where history is absent. KNELL_TEST_REQUIRE does
// not forbid that, since nothing can be installed that would bring it back.
func buildVersions(t *testing.T) (old, today version) {
	t.Helper()
	first, second, err := released.Build(t.Context(), "testdata/peer", t.TempDir())
	if errors.Is(err, released.ErrNoHistory) {
		t.Skipf("skipped: %v", err)
	}
	check(t, err)
	return version{"released", first}, version{"today", second}
}
