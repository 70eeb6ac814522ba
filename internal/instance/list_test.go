package instance_test

import (
	"fmt"
	"testing"

	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/testkit/testenv"
)

// Entries outlive their heads, so a namespace may have some from when it had fewer partitions.
func TestListingPassesOverEntriesInTheWrongPartition(t *testing.T) {
	t.Parallel()
	rdb := testenv.Redis(t).Client(t)
	for i := range 8 {
		must(t, rdb.Set(t.Context(), fmt.Sprint("knell:{shop:0}:e:product:", i), "left over", 0).Err())
	}
	page, err := startIdler(t, rdb).List(t.Context(), instance.Filter{}, instance.Cursor{}, 1000)
	if err != nil || len(page.Entries) > 0 {
		t.Fatalf("got %+v, %v", page, err)
	}
}
