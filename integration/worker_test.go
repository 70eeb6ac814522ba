//go:build unix

package integration

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/rpc"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"github.com/knell/knell"
	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/internal/verify"
)

// ballastSubject is one that an application might listen to beside knell.
const ballastSubject = "ballast"

// target says how a worker reaches the servers.
type target struct {
	RedisAddrs []string
	// MasterName makes RedisAddrs those of sentinels.
	MasterName string
	Cluster    bool
	// User has the password userPassword.
	User string
	NATS string
}

const userPassword = "test"

type workerConfig struct {
	target
	// Sources holds the path of each mode's source.
	Sources []string
	// Copies is the number of instances in each mode. Each copy has a NATS
	// connection of its own.
	Copies     int
	Partitions int
}

// Worker is an application process. The test drives it by RPC over its standard
// input and output, and it ends when they close.
type Worker struct {
	config    workerConfig
	redis     redis.UniversalClient
	conns     []*nats.Conn
	instances []instance
	// witnesses has one for each connection. They run from the first load on.
	witnesses []*verify.Witness
	watching  sync.Once

	// pinned, if set, is where every connection to a primary goes.
	pinned atomic.Pointer[string]
	jam    jammingHandler
	// overflowed is the last subscription that NATS's client found too slow.
	overflowed atomic.Pointer[nats.Subscription]

	mu      sync.Mutex
	stop    context.CancelFunc
	working sync.WaitGroup
}

type instance struct {
	client *knell.Client
	member *verify.Member
	churn  *knell.Cache[uint64, string]
}

type pipes struct {
	io.Reader
	io.WriteCloser
}

func serveWorker(config string) error {
	w := &Worker{stop: func() {}}
	w.jam = jammingHandler{slog.NewTextHandler(os.Stderr, nil), new(atomic.Bool)}
	if err := json.Unmarshal([]byte(config), &w.config); err != nil {
		return err
	}
	if err := w.open(); err != nil {
		return err
	}
	server := rpc.NewServer()
	if err := server.Register(w); err != nil {
		return err
	}
	server.ServeConn(pipes{os.Stdin, os.Stdout})
	return nil
}

// open leaves the sources mapped until the process ends.
func (w *Worker) open() error {
	w.redis = w.config.redisClient(w.dial)
	sources := make([]*verify.Source, len(w.config.Sources))
	for i, path := range w.config.Sources {
		var err error
		if sources[i], err = verify.OpenShared(path); err != nil {
			return err
		}
	}
	w.conns, w.instances = make([]*nats.Conn, w.config.Copies), make([]instance, w.config.Copies*len(sources))
	w.witnesses = make([]*verify.Witness, w.config.Copies)
	var opening errgroup.Group
	opening.SetLimit(16)
	for i := range w.conns {
		opening.Go(func() (err error) {
			w.conns[i], err = w.connect()
			w.witnesses[i] = verify.NewWitness(w.redis, w.conns[i], sources[0].Spec().MaxStaleness, 0)
			for j := 0; j < len(sources) && err == nil; j++ {
				err = w.join(&w.instances[i*len(sources)+j], sources[j], w.conns[i], w.witnesses[i])
			}
			return err
		})
	}
	return opening.Wait()
}

// redisClient keeps go-redis's defaults, as most applications do.
func (t target) redisClient(dial func(context.Context, string, string) (net.Conn, error)) redis.UniversalClient {
	opts := &redis.UniversalOptions{Addrs: t.RedisAddrs, MasterName: t.MasterName, IsClusterMode: t.Cluster, Dialer: dial}
	if t.User != "" {
		opts.Username, opts.Password = t.User, userPassword
	}
	return redis.NewUniversalClient(opts)
}

func (w *Worker) dial(ctx context.Context, network, addr string) (net.Conn, error) {
	if pinned := w.pinned.Load(); pinned != nil && !slices.Contains(w.config.RedisAddrs, addr) {
		addr = *pinned
	}
	return (&net.Dialer{Timeout: 5 * time.Second}).DialContext(ctx, network, addr)
}

func (t target) natsOptions() []nats.Option {
	opts := []nats.Option{nats.MaxReconnects(-1), nats.ReconnectWait(100 * time.Millisecond), nats.Timeout(5 * time.Second)}
	if strings.Contains(t.NATS, ",") {
		// By default a client stays on a silent server for minutes, though there are others.
		opts = append(opts, nats.PingInterval(2*time.Second))
	}
	return opts
}

func (w *Worker) connect() (*nats.Conn, error) {
	return nats.Connect(w.config.NATS, append(w.config.natsOptions(),
		nats.ErrorHandler(func(_ *nats.Conn, sub *nats.Subscription, err error) {
			if sub != nil && errors.Is(err, nats.ErrSlowConsumer) {
				w.overflowed.Store(sub)
			}
		}))...)
}

func (w *Worker) join(in *instance, source *verify.Source, nc *nats.Conn, witness *verify.Witness) error {
	ctx, cancel := context.WithTimeout(context.Background(), testenv.Patience)
	defer cancel()
	spec := source.Spec()
	namespace := modeOf(spec).String()
	client, err := knell.Open(ctx, knell.Config{
		Redis: w.redis, NATS: nc, Namespace: namespace, Logger: slog.New(w.jam),
		MaxStaleness: spec.MaxStaleness, Strict: spec.Strict, Partitions: w.config.Partitions,
		// Some faults start a process in the middle of an outage.
		StartDegraded: true,
	})
	if err != nil {
		return err
	}
	publisher, err := bus.NewPublisher(nc, namespace)
	if err != nil {
		return err
	}
	in.client = client
	in.member, err = source.Join(client, publisher, witness)
	return err
}

// jammingHandler is a log that can get stuck on the report of a malformed
// message, which holds up the subscription that brought the message.
type jammingHandler struct {
	slog.Handler
	jammed *atomic.Bool
}

func (h jammingHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return jammingHandler{h.Handler.WithAttrs(attrs), h.jammed}
}

func (h jammingHandler) Handle(ctx context.Context, r slog.Record) error {
	err := h.Handler.Handle(ctx, r)
	for r.Message == "malformed message" && h.jammed.Load() {
		time.Sleep(10 * time.Millisecond)
	}
	return err
}
