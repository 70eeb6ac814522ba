package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/knell/knell/cmd/knell/internal/plain"
	"github.com/knell/knell/cmd/knell/internal/show"
)

func statusCommand() *cobra.Command {
	var f clientFlags
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show the server, its namespaces and their instances",
		Long: `Shows whether the server can reach Redis and NATS, and the state of its namespaces.
With --namespace it shows that one and its instances. It exits with 1 unless the
server and each namespace shown are healthy.`,
		Args: noArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			client, err := f.client()
			if err != nil {
				return err
			}
			defer client.Close()
			status, err := client.Status(cmd.Context(), f.namespace)
			if err != nil {
				return err
			}
			write := show.Status
			if f.asJSON {
				write = plain.WriteJSON
			}
			return errors.Join(write(cmd.OutOrStdout(), status), status.Trouble())
		},
	}
	f.register(cmd)
	return cmd
}
