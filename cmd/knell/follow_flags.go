package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/knell/knell"
	"github.com/knell/knell/cmd/knell/internal/dial"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/postgres"
	"github.com/knell/knell/services"
)

// followFlags say which database to follow, for follow, serve and doctor.
type followFlags struct {
	url, rules, namespace string
	access                dial.PostgresConfig
	replicas              []string
	permanent             bool
}

func (f *followFlags) registerDatabase(flags *pflag.FlagSet) {
	flags.StringVar(&f.url, "postgres", "", "`URL` of the database to follow: postgres://user@host/database")
	secretFlags(flags, &f.access.Password, "postgres-password", "PostgreSQL password")
	tlsFlags(flags, &f.access.TLS, "postgres-", "PostgreSQL")
}

func (f *followFlags) register(flags *pflag.FlagSet) {
	f.registerDatabase(flags)
	flags.StringVar(&f.rules, "rules", "", "YAML `file` that maps tables to keys and tags")
	flags.Var(&urlList{&f.replicas}, "replica", "`URL` of a PostgreSQL standby that loaders read; repeat it, or put spaces between several")
	flags.BoolVar(&f.permanent, "permanent-slot", false, "keep the slot, and all of the database's log, while no follower runs")
}

func (f *followFlags) given() bool {
	return f.url != "" || f.rules != "" || f.namespace != "" || len(f.replicas) > 0 || f.permanent || f.access != dial.PostgresConfig{}
}

// load reads the files. The rules are optional.
func (f *followFlags) load() (cfg *postgres.Config, err error) {
	if f.url == "" {
		return nil, errors.New("give --postgres or set KNELL_POSTGRES")
	}
	cfg = &postgres.Config{RulesName: f.rules, PermanentSlot: f.permanent}
	if cfg.URL, err = f.access.URL(f.url); err != nil {
		return nil, err
	}
	for i, text := range f.replicas {
		url, err := f.access.URL(text)
		if err != nil {
			return nil, fmt.Errorf("--replica number %d: %w", i+1, err)
		}
		cfg.Replicas = append(cfg.Replicas, url)
	}
	if f.rules != "" {
		if cfg.Rules, err = readRules(f.rules); err != nil {
			return nil, fmt.Errorf("read the rules: %w", err)
		}
	}
	return cfg, nil
}

// readRules stops well past the size that the parser refuses.
func readRules(name string) ([]byte, error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	return io.ReadAll(io.LimitReader(file, 8<<20))
}

// loadToFollow is load for a follower, which needs rules and a namespace.
func (f *followFlags) loadToFollow() (*postgres.Config, error) {
	cfg, err := f.load()
	if err == nil && f.rules == "" {
		err = errors.New("give --rules; knell follow init prints a draft")
	} else if err == nil {
		err = limits.CheckNamespace(f.namespace)
	}
	return cfg, err
}

// start joins the namespace and follows, until stop is called.
func (f *followFlags) start(ctx context.Context, member knell.Config, cfg postgres.Config) (stop func() error, err error) {
	member.Namespace, member.AdoptSettings, cfg.StartDegraded = f.namespace, true, member.StartDegraded
	client, err := knell.Open(ctx, member)
	if err != nil {
		return nil, err
	}
	follower, err := postgres.Follow(ctx, client, cfg)
	if err != nil {
		return nil, errors.Join(err, client.Close())
	}
	return func() error { return errors.Join(follower.Close(), client.Close()) }, nil
}

// followConfig returns nil if the service is to follow nothing.
func (f *serveFlags) followConfig(cfg services.Config) (*postgres.Config, error) {
	switch {
	case !f.follow.given():
		return nil, nil
	case f.follow.namespace == "" && len(cfg.Namespaces) == 1:
		f.follow.namespace = cfg.Namespaces[0]
	case f.follow.namespace == "":
		return nil, errors.New("give --follow-namespace, to say which namespace the database's commits invalidate")
	case len(cfg.Namespaces) > 0 && !slices.Contains(cfg.Namespaces, f.follow.namespace):
		return nil, errors.New("--follow-namespace is not among --namespaces")
	}
	return f.follow.loadToFollow()
}

// followerClient gives the service's follower the service's settings.
func (f *serveFlags) followerClient(cfg services.Config) knell.Config {
	return knell.Config{
		Redis: cfg.Redis, NATS: cfg.NATS, MaxStaleness: cfg.MaxStaleness, Strict: cfg.Strict, Partitions: cfg.Partitions,
		Timeout: cfg.Timeout, StartDegraded: f.degraded, WaitReplicas: cfg.WaitReplicas, StreamReplicas: cfg.StreamReplicas,
		JetStreamDomain: cfg.JetStreamDomain, Name: cfg.Name, Logger: cfg.Logger,
	}
}

// urlList is a flag that can be repeated. A URL may hold commas, so a variable has spaces between several.
type urlList struct{ urls *[]string }

func (l *urlList) Set(text string) error {
	*l.urls = append(*l.urls, strings.Fields(text)...)
	return nil
}

func (*urlList) String() string { return "" }
func (*urlList) Type() string   { return "strings" }
