package keyspace

import (
	"context"
	"crypto/sha1"
	"embed"
	"encoding/hex"
	"fmt"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
)

//go:embed lua/*.lua
var sources embed.FS

var (
	renewScript        = Compose(sources, "head", "epoch", "renew")
	lockScript         = Compose(sources, "head", "lock").Merging(2)
	holdScript         = Compose(sources, "hold")
	pinScript          = Compose(sources, "head", "stamp", "stamped", "pin")
	leaveScript        = Compose(sources, "head", "leave")
	membersScript      = Compose(sources, "head", "stamp", "members")
	tidyScript         = Compose(sources, "head", "stamp", "tidy")
	examineScript      = Compose(sources, "head", "epoch", "examine")
	writeNothingScript = Compose(sources, "write_nothing")
	// relayScript runs a plain command; see Route. It is sent whole each time, so it has no comments.
	relayScript = Compose(sources, "relay")
)

// composed has every script by the name of its last file. It is written only while packages are initialised.
var composed = map[string]string{}

// Source returns the text of a script, such as "fill", for tests that recognise it.
func Source(name string) string { return composed[name] }

// Script is Lua that is ready to send.
type Script struct {
	name, source, sha string
	// replyFields is set for a script that takes the own keys and the arguments of
	// several calls, one after another, and gives that many fields for each.
	replyFields int
}

// Merging declares that [Space.Send] may join calls of the script.
func (s *Script) Merging(replyFields int) *Script {
	s.replyFields = replyFields
	return s
}

// Compose joins Lua files into one script, since Redis has no imports. Each is in
// the folder lua of own, or else of this package.
func Compose(own embed.FS, files ...string) *Script {
	var source strings.Builder
	for _, file := range files {
		name := "lua/" + file + ".lua"
		text, err := own.ReadFile(name)
		if err != nil {
			text, err = sources.ReadFile(name)
		}
		if err != nil {
			panic(err) // The files are embedded.
		}
		source.Write(text)
	}
	sum := sha1.Sum([]byte(source.String()))
	s := &Script{name: files[len(files)-1], source: source.String(), sha: hex.EncodeToString(sum[:])}
	composed[s.name] = s.source
	return s
}

// Invocation is one run of a script, for [Space.Send].
type Invocation struct {
	script *Script
	keys   []string
	// args has go-redis's own loose type.
	args []any
}

// Invoke prepares a run of the script.
func (s *Script) Invoke(keys []string, args ...any) Invocation { return Invocation{s, keys, args} }

// Reply is a script's reply, which is always a list of strings.
type Reply struct {
	fields []string
	err    error
}

// Run runs one script.
func (s *Space) Run(ctx context.Context, in Invocation) ([]string, error) {
	cmd := s.Client.EvalSha(ctx, in.script.sha, in.keys, in.args...)
	if unknownScript(cmd.Err()) {
		cmd = s.Client.Eval(ctx, in.script.source, in.keys, in.args...)
	}
	return s.read(in, cmd)
}

func (s *Space) read(in Invocation, cmd *redis.Cmd) ([]string, error) {
	fields, err := cmd.StringSlice()
	if err != nil {
		return nil, s.explain(in.script.name+" script", err)
	}
	return fields, nil
}

func unknownScript(err error) bool { return err != nil && strings.Contains(err.Error(), "NOSCRIPT") }

// NewID returns 16 random hexadecimal digits, to name a writer or an operation.
func (s *Space) NewID() string { return Hex16(s.Options.Random()) }

// Known is what the caller knew before asking. A script that finds the head
// behind it starts a new epoch.
type Known struct {
	coherence.Position
	// Stream is the end of the stream, where a new epoch's requests start.
	Stream Progress
}

// EpochArgs returns the arguments of a script that may start an epoch.
func (s *Space) EpochArgs(nonce string, k Known, more ...any) []any {
	return append([]any{nonce, s.settings, k.Epoch.String(), k.Seq, Hex16(k.Stream.Stream), k.Stream.Seq, k.Stream.Time}, more...)
}

// Hex16 returns a number as 16 hexadecimal digits.
func Hex16(n uint64) string { return coherence.Epoch(n).String() }

// Call is a script that is ready to run. Pass its Invocation to [Space.Send],
// with any others, and the reply to [Call.Result].
type Call[T any] struct {
	Invocation
	parse func([]string) (T, bool)
}

// NewCall returns a call whose reply is read by parse.
func NewCall[T any](in Invocation, parse func(reply []string) (T, bool)) Call[T] {
	return Call[T]{in, parse}
}

// Do runs the call by itself.
func (c Call[T]) Do(ctx context.Context, s *Space) (out T, err error) {
	replies, err := s.Send(ctx, []Invocation{c.Invocation})
	if err != nil {
		return out, err
	}
	return c.Result(replies[0])
}

// Result reads the call's reply.
func (c Call[T]) Result(r Reply) (out T, err error) {
	if r.err != nil {
		return out, r.err
	}
	ok := len(r.fields) > 0
	if ok {
		out, ok = c.parse(r.fields)
	}
	if !ok {
		return out, Unexpected(r.fields)
	}
	return out, nil
}

// Unexpected returns the error for a reply that cannot be read.
func Unexpected(reply []string) error { return fmt.Errorf("unexpected script reply %.80q", reply) }

// Millis rounds up, so that a short lifetime never becomes none.
func Millis(d time.Duration) int64 { return int64((d + time.Millisecond - 1) / time.Millisecond) }
