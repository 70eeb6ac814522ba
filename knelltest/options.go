package knelltest

import (
	"cmp"
	"fmt"
	"os"
	"strings"
)

// Backend is a way to run the servers.
type Backend string

const (
	// Auto is [Containers] where Docker answers, and [Processes] elsewhere.
	Auto Backend = "auto"
	// Containers runs both servers through testcontainers.
	Containers Backend = "containers"
	// Processes runs the redis-server on PATH, and NATS inside the test process.
	Processes Backend = "processes"
)

const (
	backendEnv    = "KNELLTEST_BACKEND"
	redisImageEnv = "KNELLTEST_REDIS_IMAGE"
	natsImageEnv  = "KNELLTEST_NATS_IMAGE"
)

// Options configures the servers. A field left empty takes its environment
// variable, and then its default.
type Options struct {
	// Backend defaults to $KNELLTEST_BACKEND, then [Auto].
	Backend Backend
	// RedisImage defaults to $KNELLTEST_REDIS_IMAGE, then "redis:7".
	RedisImage string
	// NATSImage defaults to $KNELLTEST_NATS_IMAGE, then "nats:2".
	NATSImage string
	// RedisArgs are further flags of redis-server, such as "--maxmemory", "8mb".
	RedisArgs []string
}

func (o Options) resolved() (Options, error) {
	source := "Options.Backend"
	if o.Backend == "" {
		o.Backend, source = cmp.Or(Backend(os.Getenv(backendEnv)), Auto), backendEnv
	}
	if o.Backend != Auto && o.Backend != Containers && o.Backend != Processes {
		return o, fmt.Errorf("%s is %q, not %s, %s or %s", source, o.Backend, Auto, Containers, Processes)
	}
	if len(o.RedisArgs) > 0 && !strings.HasPrefix(o.RedisArgs[0], "--") {
		return o, fmt.Errorf("the first of Options.RedisArgs is %q, not a --flag", o.RedisArgs[0])
	}
	o.RedisImage = cmp.Or(o.RedisImage, os.Getenv(redisImageEnv), "redis:7")
	o.NATSImage = cmp.Or(o.NATSImage, os.Getenv(natsImageEnv), "nats:2")
	return o, nil
}
