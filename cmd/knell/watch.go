package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/knell/knell/cmd/knell/internal/plain"
	"github.com/knell/knell/cmd/knell/internal/remote"
	"github.com/knell/knell/cmd/knell/internal/show"
	"github.com/knell/knell/internal/api"
)

type watchFlags struct {
	clientFlags
	after       string
	last, limit uint
}

func watchCommand() *cobra.Command {
	var f watchFlags
	cmd := &cobra.Command{
		Use:   "watch",
		Short: "Print invalidations as they happen",
		Long: `Prints a namespace's invalidations and requests until it is interrupted. After a
broken connection it resumes where it was, and it says so if any were missed.`,
		Example: "  knell watch -n shop --last 20",
		Args:    noArgs,
		RunE:    f.inNamespace(f.run),
	}
	flags := cmd.Flags()
	flags.UintVar(&f.last, "last", 0, "start this `number` of messages back")
	flags.StringVar(&f.after, "after", "", "start after the event with this `id`, as --json prints it")
	flags.UintVar(&f.limit, "limit", 0, "stop after this `number` of events")
	commandLineOnly(flags, "last", "after", "limit")
	cmd.MarkFlagsMutuallyExclusive("last", "after")
	f.register(cmd)
	return cmd
}

var errEnough = errors.New("the limit is reached")

func (f *watchFlags) run(cmd *cobra.Command, ns remote.Namespace, _ []string) error {
	if f.last > remote.MaxLast {
		return usagef("--last is over the limit of %d", remote.MaxLast)
	}
	write, printed := show.Event, uint(0)
	if f.asJSON {
		write = plain.WriteJSON[api.Event]
	}
	watch := remote.Watch{
		After: f.after, Last: int(f.last),
		Note: func(text string) { show.Note(cmd.ErrOrStderr(), "%s: %s", f.namespace, text) },
		Event: func(e api.Event) error {
			err := write(cmd.OutOrStdout(), e)
			if printed++; err == nil && printed == f.limit {
				return errEnough
			}
			return err
		},
	}
	// An interrupt is how a watch without a limit ends.
	if err := watch.Run(cmd.Context(), ns); !errors.Is(err, errEnough) && (cmd.Context().Err() == nil || f.limit > 0) {
		return err
	}
	return nil
}
