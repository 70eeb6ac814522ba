package l2

import (
	"context"
	"crypto/sha1"
	"embed"
	"encoding/hex"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/coherence"
)

//go:embed lua/*.lua
var sources embed.FS

var (
	renewScript      = compose("head", "epoch", "renew")
	invalidateScript = compose("head", "epoch", "stamped", "commit", "invalidate")
	setScript        = compose("head", "epoch", "stamped", "commit", "stamp", "entry", "set")
	fillScript       = compose("head", "stamp", "entry", "fill").merging(3)
	touchScript      = compose("head", "stamp", "entry", "touch")
	lockScript       = compose("head", "lock").merging(2)
	holdScript       = compose("hold")
	pinScript        = compose("head", "stamp", "stamped", "pin")
	leaveScript      = compose("head", "leave")
	membersScript    = compose("head", "stamp", "members")
	tidyScript       = compose("head", "stamp", "tidy")
	examineScript    = compose("head", "epoch", "examine")
	nudgeScript      = compose("nudge")
	// relayScript runs a plain command; see route. It is sent whole each time, so it has no comments.
	relayScript = compose("relay")
)

// Source returns the text of the script with the given name, such as "fill", or
// "" if there is none. It is for tools that load or recognise the scripts.
func Source(name string) string {
	for _, s := range []*script{renewScript, invalidateScript, setScript, fillScript, touchScript, lockScript, holdScript, pinScript, leaveScript} {
		if s.name == name {
			return s.source
		}
	}
	return ""
}

type script struct {
	name, source, sha string
	// replyFields is set for a script that takes the own keys and the arguments of
	// several calls, one after another, and gives that many fields for each.
	replyFields int
}

func (s *script) merging(replyFields int) *script {
	s.replyFields = replyFields
	return s
}

// compose joins Lua files into one script, since Redis has no imports.
func compose(files ...string) *script {
	var source strings.Builder
	for _, file := range files {
		text, err := sources.ReadFile("lua/" + file + ".lua")
		if err != nil {
			panic(err) // The files are embedded.
		}
		source.Write(text)
	}
	sum := sha1.Sum([]byte(source.String()))
	return &script{name: files[len(files)-1], source: source.String(), sha: hex.EncodeToString(sum[:])}
}

// Invocation is one run of a script, for [Store.Send].
type Invocation struct {
	script *script
	keys   []string
	// args has go-redis's own loose type.
	args []any
}

// Reply is a script's reply, which is always a list of strings.
type Reply struct {
	fields []string
	err    error
}

func (s *Store) run(ctx context.Context, in Invocation) ([]string, error) {
	cmd := s.rdb.EvalSha(ctx, in.script.sha, in.keys, in.args...)
	if unknownScript(cmd.Err()) {
		cmd = s.rdb.Eval(ctx, in.script.source, in.keys, in.args...)
	}
	return s.read(in, cmd)
}

func (s *Store) read(in Invocation, cmd *redis.Cmd) ([]string, error) {
	fields, err := cmd.StringSlice()
	if err != nil {
		return nil, s.explain(in.script.name+" script", err)
	}
	return fields, nil
}

func unknownScript(err error) bool { return err != nil && strings.Contains(err.Error(), "NOSCRIPT") }

// NewID returns 16 random hexadecimal digits, to name a writer or an operation.
func (s *Store) NewID() string { return hex16(s.opts.Random()) }

// Known is what the caller knew before asking. A script that finds the head
// behind it starts a new epoch.
type Known struct {
	coherence.Position
	// Stream is the end of the stream, where a new epoch's requests start.
	Stream Progress
}

func (s *Store) epochArgs(nonce string, k Known, more ...any) []any {
	return append([]any{nonce, s.settings, k.Epoch.String(), k.Seq, hex16(k.Stream.Stream), k.Stream.Seq, k.Stream.Time}, more...)
}

func hex16(n uint64) string { return coherence.Epoch(n).String() }
