package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/pflag"
)

// Annotations of a flag.
const (
	envVariable = "knell-variable"
	envNone     = "knell-no-variable"
	envRival    = "knell-rival"
)

// commandLineOnly keeps variables from flags that say what a command acts on,
// so that one left in the environment cannot widen a purge or narrow a listing.
func commandLineOnly(flags *pflag.FlagSet, names ...string) {
	for _, name := range names {
		annotate(flags.Lookup(name), envNone, "")
	}
}

func annotate(f *pflag.Flag, key, value string) {
	if f.Annotations == nil {
		f.Annotations = map[string][]string{}
	}
	f.Annotations[key] = []string{value}
}

// bindEnvironment gives each flag its variable: --redis-ca has KNELL_REDIS_CA.
func bindEnvironment(flags *pflag.FlagSet) {
	flags.VisitAll(func(f *pflag.Flag) {
		if f.Annotations[envNone] == nil {
			name := "KNELL_" + strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
			annotate(f, envVariable, name)
			f.Usage += " [$" + name + "]"
		}
	})
}

// readEnvironment sets the flags that the command line left out. It runs after
// parsing, so that a variable's value never shows as a default in the help.
func readEnvironment(flags *pflag.FlagSet) (err error) {
	given := map[string]bool{}
	flags.Visit(func(f *pflag.Flag) {
		given[f.Name] = true
		for _, rival := range f.Annotations[envRival] {
			given[rival] = true
		}
	})
	flags.VisitAll(func(f *pflag.Flag) {
		for _, name := range f.Annotations[envVariable] {
			value := strings.TrimSuffix(os.Getenv(name), "\r") // from an env file with CRLF
			if value != "" && !given[f.Name] && flags.Set(f.Name, value) != nil {
				err = errors.Join(err, fmt.Errorf("%s is not a valid %s for --%s", name, f.Value.Type(), f.Name))
			}
		}
	})
	return err
}
