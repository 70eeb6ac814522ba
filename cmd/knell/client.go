package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/knell/knell/cmd/knell/internal/remote"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/limits"
)

// clientFlags are those of every command that calls a server.
type clientFlags struct {
	remote    remote.Config
	namespace string
	asJSON    bool
}

func (f *clientFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVarP(&f.remote.Server, "server", "s", "http://"+api.DefaultAddress, "`URL` of knell serve")
	flags.StringVarP(&f.namespace, "namespace", "n", "", "`name` of the namespace")
	secretFlags(flags, &f.remote.Token, "token", "bearer token")
	flags.StringVar(&f.remote.TLS.CA, "ca", "", "PEM `file` of the authorities to trust for the server")
	flags.StringVar(&f.remote.TLS.Cert, "client-cert", "", "PEM `file` of a client certificate")
	flags.StringVar(&f.remote.TLS.Key, "client-key", "", "PEM `file` of that certificate's key")
	flags.DurationVar(&f.remote.Timeout, "timeout", 30*time.Second, "limit on each request")
	flags.BoolVar(&f.asJSON, "json", false, "print JSON, one object a line")
	flags.SortFlags = false
	cmd.ValidArgsFunction = cobra.NoFileCompletions
	complete(cmd, "namespace", f.completeNamespace)
}

// client returns a client of the server. The namespace is optional.
func (f *clientFlags) client() (*remote.Client, error) {
	if err := positive("timeout", f.remote.Timeout); err != nil {
		return nil, err
	}
	if err := limits.CheckNamespace(f.namespace); err != nil && f.namespace != "" {
		return nil, usagef("%w", err)
	}
	client, err := remote.New(f.remote)
	if err != nil {
		return nil, usagef("%w", err)
	}
	return client, nil
}

// inNamespace makes a command that needs a namespace. There is no default,
// since a purge of the wrong one would look like a success.
func (f *clientFlags) inNamespace(run func(*cobra.Command, remote.Namespace, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		if f.namespace == "" {
			return usagef("give --namespace or set KNELL_NAMESPACE; knell status lists those that exist")
		}
		client, err := f.client()
		if err != nil {
			return err
		}
		defer client.Close()
		return run(cmd, client.Namespace(f.namespace), args)
	}
}

func (f *clientFlags) completeNamespace(cmd *cobra.Command, _ []string, _ string) (names []cobra.Completion, _ cobra.ShellCompDirective) {
	// Completion skips the hook that reads the variables.
	if readEnvironment(cmd.Flags()) != nil {
		return nil, cobra.ShellCompDirectiveError
	}
	client, err := remote.New(f.remote)
	if err != nil {
		return nil, cobra.ShellCompDirectiveError
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(cmd.Context(), 3*time.Second)
	defer cancel()
	status, _ := client.Status(ctx, "") // A server that is away offers nothing.
	for _, ns := range status.Namespaces {
		if limits.CheckNamespace(ns.Name) == nil {
			names = append(names, ns.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

func complete(cmd *cobra.Command, flag string, with cobra.CompletionFunc) {
	if err := cmd.RegisterFlagCompletionFunc(flag, with); err != nil {
		panic(err) // The flag was defined just before.
	}
}

func completeFrom(cmd *cobra.Command, flag string, choices ...string) {
	complete(cmd, flag, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp))
}
