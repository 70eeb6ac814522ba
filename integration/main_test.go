//go:build unix

package integration

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/redis/go-redis/v9/logging"

	"github.com/knell/knell/internal/testkit/testenv"
)

// workerEnv holds the configuration that makes this binary a worker.
const workerEnv = "KNELL_TEST_WORKER"

var seed = flag.Uint64("seed", rand.Uint64N(1e9), "seed of the workloads, and of each fault's victims and details")

func TestMain(m *testing.M) {
	logging.Disable() // go-redis would print each failed dial.
	if config := os.Getenv(workerEnv); config != "" {
		if err := serveWorker(config); err != nil {
			fmt.Fprintln(os.Stderr, "worker:", err)
			os.Exit(1)
		}
		return
	}
	// The scenarios mostly wait for leases to run out, so more fit than there
	// are cores, but not so many that leases lapse. The command line, parsed later, still overrides this.
	if err := flag.Set("test.parallel", "3"); err != nil {
		panic(err)
	}
	testenv.Main(m)
}
