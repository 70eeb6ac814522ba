package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/knell/knell/cmd/knell/internal/plain"
	"github.com/knell/knell/cmd/knell/internal/remote"
	"github.com/knell/knell/cmd/knell/internal/show"
	"github.com/knell/knell/internal/api"
)

type keysFlags struct {
	clientFlags
	filter      remote.Filter
	sort        string
	limit       uint
	long, count bool
}

func keysCommand() *cobra.Command {
	var f keysFlags
	cmd := &cobra.Command{
		Use:   "keys",
		Short: "List or count the live keys in L2",
		Long: `Lists keys one a line, in the form that "invalidate --from" reads. It pages
through Redis without blocking it, so a key can come twice.`,
		Example: "  knell keys -n shop --prefix product: --long\n  knell keys -n shop --glob 'page:/en/*' | knell invalidate -n shop --from -",
		Args:    noArgs,
		RunE:    f.inNamespace(f.run),
	}
	flags := cmd.Flags()
	flags.StringVar(&f.filter.Prefix, "prefix", "", "only keys that start with this `text`")
	flags.StringVar(&f.filter.Glob, "glob", "", "only keys that match this Redis `pattern`")
	flags.StringVarP(&f.filter.Tag, "tag", "t", "", "only entries that carry this `tag`")
	flags.StringVar(&f.sort, "sort", "key", "`order` within each page of up to 1,000: key, size or ttl, with - before it to reverse")
	flags.UintVar(&f.limit, "limit", 0, "stop after this `number` of keys")
	flags.BoolVarP(&f.long, "long", "l", false, "also print size, TTL, type and tags")
	flags.BoolVar(&f.count, "count", false, "print only how many there are")
	commandLineOnly(flags, "prefix", "glob", "tag", "sort", "limit", "long", "count")
	cmd.MarkFlagsMutuallyExclusive("count", "limit")
	cmd.MarkFlagsMutuallyExclusive("prefix", "glob", "tag")
	completeFrom(cmd, "sort", "key", "-key", "size", "-size", "ttl", "-ttl")
	f.register(cmd)
	return cmd
}

func (f *keysFlags) run(cmd *cobra.Command, ns remote.Namespace, _ []string) (err error) {
	// An unset shell variable must not select everything for the purge that follows.
	for _, name := range []string{"prefix", "glob", "tag"} {
		if flag := cmd.Flag(name); flag.Changed && flag.Value.String() == "" {
			return usagef("--%s is empty", name)
		}
	}
	if f.filter.Tag, err = plain.ParseName(f.filter.Tag); err != nil {
		return usagef("%w", err)
	}
	if f.count {
		return f.printCount(cmd, ns)
	}
	listed, incomplete := uint(0), false
	for answer, err := range ns.Pages(cmd.Context(), f.filter, f.sort) {
		if err != nil && listed > 0 {
			return fmt.Errorf("the list is incomplete, after %d keys: %w", listed, err)
		} else if err != nil {
			return err
		}
		page := answer.Entries
		incomplete = incomplete || answer.Incomplete
		cut := f.limit > 0 && listed+uint(len(page)) > f.limit
		if cut {
			page = page[:f.limit-listed]
		}
		if err := f.print(cmd.OutOrStdout(), page, listed == 0 && len(page) > 0); err != nil {
			return err
		}
		if listed += uint(len(page)); cut {
			show.Note(cmd.ErrOrStderr(), "there are more than these %d keys", listed)
			break
		}
	}
	noteIncomplete(cmd, incomplete)
	return nil
}

func noteIncomplete(cmd *cobra.Command, incomplete bool) {
	if incomplete {
		show.Note(cmd.ErrOrStderr(), "keys may be missing, since Redis has evicted the tag's index or a client has NoTagIndex; invalidate --tag still reaches them all")
	}
}

func (f *keysFlags) print(out io.Writer, page []api.Entry, first bool) error {
	switch {
	case f.asJSON:
		for _, entry := range page {
			if err := plain.WriteJSON(out, entry); err != nil {
				return err
			}
		}
		return nil
	case f.long:
		return show.Entries(out, page, first)
	}
	return show.Keys(out, page)
}

func (f *keysFlags) printCount(cmd *cobra.Command, ns remote.Namespace) error {
	total, err := ns.Count(cmd.Context(), f.filter)
	if err != nil {
		return err
	}
	if noteIncomplete(cmd, total.Incomplete); f.asJSON {
		return plain.WriteJSON(cmd.OutOrStdout(), total)
	}
	_, err = fmt.Fprintln(cmd.OutOrStdout(), total.Count)
	return err
}
