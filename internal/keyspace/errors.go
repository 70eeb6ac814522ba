package keyspace

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"regexp"
	"strings"

	"github.com/redis/go-redis/v9"
)

// ErrFormat reports a head in a format that this version cannot read.
var ErrFormat = errors.New("the namespace is in a newer format than this version of knell reads")

// ErrNoRoom reports a write that Redis refused because its memory is full.
var ErrNoRoom = errors.New("redis is out of memory")

// ErrUnfit reports a server on which the promises cannot hold.
var ErrUnfit = errors.New("knell cannot work with this server")

// Servers put these words anywhere in an error, depending on whether it came
// through a script or a proxy.
var (
	raised = regexp.MustCompile(`KNELL_(SETTINGS|FORMAT) (\S+) `)
	// The second is Dragonfly's.
	full = regexp.MustCompile(`\bOOM command not allowed|\bOut of memory`)
	// unready replies are about the server or the connection, whatever was asked.
	unready = regexp.MustCompile(`\b(LOADING|BUSY|READONLY|MASTERDOWN|CLUSTERDOWN|TRYAGAIN|MOVED|ASK|NOREPLICAS|MISCONF|NOAUTH|WRONGPASS)\b|max number of clients|too many unfinished`)
)

// cause returns an error's text up to the first key that it repeats, since a name can hold any word.
func cause(err error) string {
	text, _, _ := strings.Cut(err.Error(), keyPrefix)
	return text
}

// ErrHungUp reports a call at which the server closed the connection, though it takes others.
var ErrHungUp = errors.New("the server hung up on this call")

// Rejected reports whether the server refused one call, and may well take others.
func Rejected(err error) bool {
	reply, ok := errors.AsType[redis.Error](err)
	return errors.Is(err, ErrHungUp) || (ok && !unready.MatchString(cause(reply)))
}

// closed reports whether the other end has closed or reset the connection.
func closed(err error) bool {
	broken, ok := errors.AsType[*net.OpError](err)
	return errors.Is(err, io.EOF) || (ok && broken.Op != "dial" && !broken.Timeout())
}

// Probe tells a hang-up from an outage, by whether the server answers for a head.
func (s *Space) Probe(ctx context.Context, head string, err error) error {
	if closed(err) && s.Client.StrLen(ctx, head).Err() == nil {
		return fmt.Errorf("%w: %w", ErrHungUp, err)
	}
	return err
}

func (s *Space) explain(what string, err error) error {
	if err == nil {
		return nil
	}
	switch m := raised.FindStringSubmatch(cause(err)); {
	case m != nil && m[1] == "FORMAT":
		return fmt.Errorf("%w (format %s)", ErrFormat, m[2])
	case m != nil:
		if differs := s.Options.Settings.Agree(m[2]); differs != nil {
			return differs
		}
	case full.MatchString(cause(err)):
		return ErrNoRoom
	}
	return fmt.Errorf("%s: %w", what, err)
}
