package knelltest

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/network"
	"github.com/moby/moby/client"
	"github.com/testcontainers/testcontainers-go"
	tcnats "github.com/testcontainers/testcontainers-go/modules/nats"
	tcredis "github.com/testcontainers/testcontainers-go/modules/redis"
	"github.com/testcontainers/testcontainers-go/wait"

	"github.com/knell/knell/internal/freeport"
)

const (
	redisPort = "6379/tcp"
	natsPort  = "4222/tcp"

	probeTimeout = 15 * time.Second
)

// engine is a Docker engine that answers.
type engine struct {
	// host is where published ports are reached.
	host string
}

func findEngine(ctx context.Context) (e engine, err error) {
	// Parts of testcontainers report a missing engine by panicking.
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("%v", r)
		}
	}()
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	provider, err := testcontainers.NewDockerProvider()
	if err != nil {
		return e, err
	}
	defer func() { _ = provider.Close() }()
	info, err := provider.Client().Info(ctx, client.InfoOptions{})
	if err != nil {
		return e, err
	}
	// Inside a container, testcontainers takes the engine to be outside it and
	// may guess the default gateway, a stranger if the engine runs in here too.
	name, _ := os.Hostname()
	if name != "" && name == info.Info.Name && os.Getenv("TESTCONTAINERS_HOST_OVERRIDE") == "" {
		return engine{host: freeport.Host}, nil
	}
	if e.host, err = provider.DaemonHost(ctx); e.host == "localhost" {
		e.host = freeport.Host
	}
	return e, err
}

// start waits on log lines, since the modules' own checks need a shell in the image.
func (e engine) start(ctx context.Context, t testing.TB, opts Options) (*Env, error) {
	redis, err := tcredis.Run(ctx, opts.RedisImage,
		e.publish(redisPort),
		testcontainers.WithCmdArgs(opts.RedisArgs...),
		testcontainers.WithWaitStrategy(wait.ForLog("Ready to accept connections")))
	stopAtEnd(t, func() error { return remove(redis) })
	if err != nil {
		return nil, imageError(opts.RedisImage, redisImageEnv, err)
	}
	nats, err := tcnats.Run(ctx, opts.NATSImage,
		e.publish(natsPort),
		testcontainers.WithCmd("-js"), // the module's default also traces every message
		testcontainers.WithWaitStrategy(wait.ForLog("Server is ready")))
	stopAtEnd(t, func() error { return remove(nats) })
	if err != nil {
		return nil, imageError(opts.NATSImage, natsImageEnv, err)
	}

	env := &Env{Backend: Containers}
	if env.RedisAddr, err = e.addr(ctx, redis, redisPort); err != nil {
		return nil, err
	}
	if env.natsAddr, err = e.addr(ctx, nats, natsPort); err != nil {
		return nil, err
	}
	return env, nil
}

// publish exposes only the given port. The servers have no password, so an
// engine on this machine offers it on loopback alone.
func (e engine) publish(port string) testcontainers.CustomizeRequestOption {
	return func(req *testcontainers.GenericContainerRequest) error {
		req.ExposedPorts = []string{port}
		if e.host != freeport.Host {
			return nil
		}
		return testcontainers.WithHostConfigModifier(func(cfg *container.HostConfig) {
			cfg.PortBindings = network.PortMap{
				network.MustParsePort(port): {{HostIP: netip.MustParseAddr(freeport.Host)}},
			}
		})(req)
	}
}

func (e engine) addr(ctx context.Context, c testcontainers.Container, port string) (string, error) {
	mapped, err := c.MappedPort(ctx, port)
	if err != nil {
		return "", fmt.Errorf("find published port %s: %w", port, err)
	}
	return net.JoinHostPort(e.host, mapped.Port()), nil
}

// remove does not wait for a clean shutdown, since the data goes too.
func remove(c testcontainers.Container) error {
	return testcontainers.TerminateContainer(c, testcontainers.StopTimeout(0))
}

func imageError(image, imageEnv string, err error) error {
	return fmt.Errorf("start image %s: %w\n(set %s to another image, or %s=%s to do without Docker)",
		image, err, imageEnv, backendEnv, Processes)
}
