package main

import (
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/knell/knell/cmd/knell/internal/demo"
)

func demoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Watch three instances keep an invalidation, on embedded servers",
		Long: `Runs three instances over a small product table, on embedded NATS and on
redis-server (or miniredis, if there is none on PATH), and prints what it
observes. It ends by itself in a few seconds, and fails on any stale read.`,
		Args: noArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			// Behind a pipe that closes early it must still remove its servers' files.
			signal.Ignore(syscall.SIGPIPE)
			return demo.Run(cmd.Context(), cmd.OutOrStdout())
		},
	}
}
