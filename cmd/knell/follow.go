package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/knell/knell"
	"github.com/knell/knell/cmd/knell/internal/plain"
	"github.com/knell/knell/postgres"
)

type followCommandFlags struct {
	followFlags
	servers        backendFlags
	member         knell.Config
	log            logFlags
	dryRun, asJSON bool
}

func followCommand() *cobra.Command {
	var f followCommandFlags
	cmd := &cobra.Command{
		Use:   "follow",
		Short: "Invalidate whatever PostgreSQL commits, whoever wrote it",
		Long: `Reads a database's log, and invalidates the keys and tags that the rules give for
each changed row. Run as many as you like: one works, and a second stands by.`,
		Example: "  knell follow init -n shop --postgres postgres://app@db.internal/shop > rules.yaml\n" +
			"  knell follow -n shop --postgres postgres://app@db.internal/shop --rules rules.yaml --redis redis://cache.internal --nats nats://bus.internal",
		Args: noArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags, m := cmd.Flags(), &f.member
	flags.SortFlags = false
	flags.StringVarP(&f.namespace, "namespace", "n", "", "`name` of the namespace")
	f.register(flags)
	flags.BoolVar(&f.dryRun, "dry-run", false, "print what each commit would invalidate; needs no Redis or NATS")
	flags.BoolVar(&f.asJSON, "json", false, "print the dry run as JSON, one object a line")
	commandLineOnly(flags, "dry-run")
	f.servers.register(flags)
	flags.BoolVar(&m.StartDegraded, "start-degraded", false, "start even if a server is out of reach, and keep trying it")
	flags.DurationVar(&m.MaxStaleness, "max-staleness", time.Second, "staleness bound, if the namespace is new")
	flags.BoolVar(&m.Strict, "strict", false, "make the namespace Strict, if it is new")
	flags.IntVar(&m.Partitions, "partitions", 0, "partitions, if the namespace is new (default 16 on Redis Cluster, else 1)")
	flags.IntVar(&m.WaitReplicas, "wait-replicas", 0, "Redis replicas that must confirm each invalidation")
	flags.DurationVar(&m.Timeout, "backend-timeout", 2*time.Second, "limit on each call to Redis or NATS")
	flags.StringVar(&m.Name, "name", "", "`label` of this follower in lists of instances (default the host's name)")
	f.log.register(cmd)
	cmd.AddCommand(followInitCommand())
	return cmd
}

var errNoNamespace = errors.New("give --namespace or set KNELL_NAMESPACE")

func (f *followCommandFlags) run(cmd *cobra.Command) (err error) {
	if f.namespace == "" {
		return usagef("%w", errNoNamespace)
	}
	ctx, m := cmd.Context(), f.member
	cfg, err := f.loadToFollow()
	if err == nil {
		m.Logger, err = f.log.logger(cmd.ErrOrStderr())
	}
	switch {
	case err != nil:
		return usagef("%w", err)
	case f.dryRun:
		return f.preview(ctx, *cfg, m.Logger, cmd.OutOrStdout())
	case f.servers.redis.URL == "" || f.servers.nats.URL == "":
		// Nobody could read from embedded servers.
		return usagef("give --redis and --nats, or --dry-run")
	}
	// A reader of the log that goes away must not take the follower with it.
	signal.Ignore(syscall.SIGPIPE)
	b, err := f.servers.start(ctx)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, b.close()) }()
	if m.StartDegraded {
		m.Redis, m.NATS, err = b.connectLater(logNATS(m.Logger)...)
	} else {
		m.Redis, m.NATS, err = b.connect(ctx, logNATS(m.Logger)...)
	}
	if err != nil {
		return err
	}
	m.JetStreamDomain = b.nats.Domain()
	stop, err := f.start(ctx, m, *cfg)
	if err != nil {
		return err
	}
	<-ctx.Done()
	return stop()
}

func (f *followCommandFlags) preview(ctx context.Context, cfg postgres.Config, log *slog.Logger, out io.Writer) error {
	// Ending by SIGPIPE would leave the dry run's publication behind.
	signal.Ignore(syscall.SIGPIPE)
	write := showCommit
	if f.asJSON {
		write = plain.WriteJSON
	}
	return postgres.DryRun(ctx, f.namespace, cfg, log, func(c postgres.Commit) error { return write(out, c) })
}

func showCommit(w io.Writer, c postgres.Commit) error {
	var text strings.Builder
	fmt.Fprintf(&text, "%s  rows: %d\n", c.Position, c.Rows)
	for _, change := range c.Changes {
		verb := "invalidate"
		if change.Soft {
			verb = "expire"
		}
		for i, names := range [][]string{change.Keys, change.Tags, change.Caches} {
			for _, name := range names {
				fmt.Fprintf(&text, "  %s %s %s\n", verb, [...]string{"key", "tag", "cache"}[i], plain.Name(name))
			}
		}
		if change.All {
			text.WriteString("  invalidate the whole namespace\n")
		}
	}
	if len(c.Causes) > 0 {
		fmt.Fprintf(&text, "  cleared because of: %s\n", strings.Join(c.Causes, ", "))
	} else if len(c.Changes) == 0 {
		text.WriteString("  nothing\n")
	}
	_, err := io.WriteString(w, text.String())
	return err
}

func followInitCommand() *cobra.Command {
	var f followFlags
	var source string
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Print draft rules for a database, and the SQL that they need",
		Long:  "Reads the catalogue and changes nothing. The SQL is in the draft's comments.",
		Args:  noArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if f.namespace == "" {
				return usagef("%w", errNoNamespace)
			}
			cfg, err := f.load()
			if err != nil {
				return usagef("%w", err)
			}
			draft, err := postgres.Draft(cmd.Context(), f.namespace, source, cfg.URL)
			if err == nil {
				_, err = io.WriteString(cmd.OutOrStdout(), plain.Text(draft))
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVarP(&f.namespace, "namespace", "n", "", "`name` of the namespace, which is part of the publication's")
	flags.StringVar(&source, "source", "main", "`name` by which caches will know the database")
	f.registerDatabase(flags)
	return cmd
}
