//go:build unix

package integration

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/moby/moby/api/types/network"
	"github.com/moby/moby/client"
	"github.com/testcontainers/testcontainers-go"
	tcnetwork "github.com/testcontainers/testcontainers-go/network"
	"github.com/testcontainers/testcontainers-go/wait"

	"github.com/knell/knell/internal/testkit/images"
	"github.com/knell/knell/internal/testkit/testenv"
)

var (
	redisImage = sync.OnceValues(func() (string, error) { return images.Redis(context.Background()) })
	natsImage  = sync.OnceValues(func() (string, error) { return images.NATS(context.Background()) })
	// subnets keeps two tests from claiming the same one.
	subnets sync.Mutex
)

// bridge is a Docker network of one test, with no way out and no published port.
// The test's processes reach its containers at their own addresses.
type bridge struct {
	t      *testing.T
	engine *testcontainers.DockerClient
	name   string
	last   netip.Addr
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func findDocker(ctx context.Context) (engine *testcontainers.DockerClient, err error) {
	// Parts of testcontainers report a missing engine by panicking.
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("%v", r)
		}
	}()
	// Left to itself testcontainers may take the default gateway for the engine's
	// host, and would pull the image of its reaper.
	for name, value := range map[string]string{"TESTCONTAINERS_HOST_OVERRIDE": "127.0.0.1", "TESTCONTAINERS_RYUK_DISABLED": "true"} {
		if err := os.Setenv(name, value); err != nil {
			return nil, err
		}
	}
	if engine, err = testcontainers.NewDockerClientWithOpts(ctx); err != nil {
		return nil, err
	}
	if _, err = engine.Ping(ctx, client.PingOptions{}); err != nil {
		_ = engine.Close() // The ping says what is wrong.
	}
	return engine, err
}

func newBridge(t *testing.T) *bridge {
	testenv.NeedRedis(t)
	ctx := t.Context()
	engine, err := findDocker(ctx)
	if err != nil {
		t.Skipf("needs a Docker engine: %v", err)
	}
	t.Cleanup(func() { check(t, engine.Close()) })
	if runtime.GOOS != "linux" {
		t.Skip("needs Linux, whose programs the images are made of")
	}

	// Docker gives fixed addresses only in a subnet that it was told, so ask it for a free one first.
	subnets.Lock()
	defer subnets.Unlock()
	trial, err := tcnetwork.New(ctx, tcnetwork.WithInternal())
	check(t, err)
	found, err := engine.NetworkInspect(ctx, trial.ID, client.NetworkInspectOptions{})
	check(t, trial.Remove(ctx))
	check(t, err)
	subnet := found.Network.IPAM.Config[0].Subnet
	gateway := subnet.Addr().Next()
	own, err := tcnetwork.New(ctx, tcnetwork.WithInternal(),
		tcnetwork.WithIPAM(&network.IPAM{Config: []network.IPAMConfig{{Subnet: subnet, Gateway: gateway}}}))
	check(t, err)
	t.Cleanup(func() { check(t, own.Remove(context.Background())) })

	// With an engine elsewhere, these addresses would be strangers'.
	local, err := net.InterfaceAddrs()
	check(t, err)
	want := netip.PrefixFrom(gateway, subnet.Bits()).String()
	if !slices.ContainsFunc(local, func(a net.Addr) bool { return a.String() == want }) {
		t.Skip("needs a Docker engine whose networks are on this machine")
	}
	return &bridge{t: t, engine: engine, name: own.Name, last: gateway}
}

// box is a container with a fixed address.
type box struct {
	*bridge
	ip   netip.Addr
	port uint16
	id   string
}

// reserve gives out an address before its container runs, for its peers' flags.
func (b *bridge) reserve(port uint16) *box {
	b.last = b.last.Next()
	return &box{bridge: b, ip: b.last, port: port}
}

func (b *box) addr() string { return netip.AddrPortFrom(b.ip, b.port).String() }

func (b *box) endpoint() *network.EndpointSettings {
	return &network.EndpointSettings{IPAMConfig: &network.EndpointIPAMConfig{IPv4Address: b.ip}}
}

func (b *box) run(image func() (string, error), ready string, opts ...testcontainers.ContainerCustomizer) {
	b.t.Helper()
	name, err := image()
	check(b.t, err)
	c, err := testcontainers.Run(b.t.Context(), name, append(opts,
		tcnetwork.WithNetworkName(nil, b.name),
		testcontainers.WithEndpointSettingsModifier(func(all map[string]*network.EndpointSettings) { all[b.name] = b.endpoint() }),
		testcontainers.WithWaitStrategy(wait.ForLog(ready)))...)
	b.t.Cleanup(func() { check(b.t, testcontainers.TerminateContainer(c, testcontainers.StopTimeout(0))) })
	check(b.t, err)
	b.id = c.GetContainerID()
}

// runRedis takes a file, which Sentinel needs and in which a server keeps its role.
func (b *box) runRedis(ready, config string, flags ...string) {
	b.t.Helper()
	const path = "/data/redis.conf"
	config = "protected-mode no\n" + config
	b.run(redisImage, ready,
		testcontainers.WithFiles(testcontainers.ContainerFile{Reader: strings.NewReader(config), ContainerFilePath: path, FileMode: 0o644}),
		testcontainers.WithEntrypoint("/redis-server", path), testcontainers.WithCmd(flags...))
}

// mishap takes a container out of service, and returns the way back.
type mishap func(*box) (undo func())

func kill(b *box) (undo func()) {
	ctx := b.t.Context()
	_, err := b.engine.ContainerKill(ctx, b.id, client.ContainerKillOptions{Signal: "KILL"})
	check(b.t, err)
	return func() {
		_, err := b.engine.ContainerStart(ctx, b.id, client.ContainerStartOptions{})
		check(b.t, err)
	}
}

func disconnect(b *box) (undo func()) {
	ctx := b.t.Context()
	_, err := b.engine.NetworkDisconnect(ctx, b.name, client.NetworkDisconnectOptions{Container: b.id})
	check(b.t, err)
	return func() {
		_, err := b.engine.NetworkConnect(ctx, b.name, client.NetworkConnectOptions{Container: b.id, EndpointConfig: b.endpoint()})
		check(b.t, err)
	}
}
