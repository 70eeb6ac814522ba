package keyspace

import (
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/redis/go-redis/v9"
)

// Traits are what trying has shown of a server, and of the way to it. The zero
// value is a plain client of a plain Redis.
type Traits struct {
	// Relayed is set unless plain commands are known to reach the server that runs
	// the scripts. A proxy or a wrapper might split them, cache them or send them to
	// a replica, so they go inside a script.
	Relayed bool
	// Escaped is set if braces in a name would move it to another hash slot.
	Escaped bool
	// NoTime is set if scripts may not call TIME.
	NoTime bool
	// Opaque is set if the client hides which of go-redis's it uses.
	Opaque   bool
	Identity Identity
}

// Identity says who can read the server's replication id.
type Identity uint8

// The ways to the replication id.
const (
	InScripts Identity = iota
	FromClient
	NoIdentity
)

// Weakness is a way in which less is promised than on a plain Redis.
type Weakness struct{ What, Remedy string }

// Weaknesses lists what the traits cost.
func (t Traits) Weaknesses() (list []Weakness) {
	const remedy = "let scripts call INFO, if the server can; WaitReplicas makes a loss less likely"
	switch t.Identity {
	case FromClient:
		list = append(list, Weakness{"scripts may not call INFO, so a failover is noticed only at the next renewal, " +
			"and only if the replication id that the client gets changes with it", remedy})
	case NoIdentity:
		list = append(list, Weakness{"INFO gives no steady replication id, so a failover that loses invalidations " +
			"is noticed only if the head is seen to go back", remedy})
	case InScripts:
	}
	if t.Opaque {
		list = append(list, Weakness{"the client hides what it wraps, so a Ring is not refused, " +
			"and on a cluster WaitReplicas and listings may ask the wrong node", "embed the client in its wrapper"})
	}
	return list
}

func (s *Space) traits() Traits {
	if t := s.examined.Load(); t != nil {
		return *t
	}
	return Traits{}
}

// Examine tries what a partition's server allows, and makes later calls work that way.
// It stores nothing. It fails with [ErrUnfit] for a server that cannot keep a head.
func (s *Space) Examine(ctx context.Context, partition int) (Traits, error) {
	p := s.Partitions[partition]
	replication := s.startInfo(ctx, p, "replication")
	t, inScript, err := s.examineScripts(ctx, p)
	info, infoErr := replication()
	if err != nil {
		return t, err
	}
	// A proxy may hang up on INFO. Scripts that see the id have no need of it.
	if infoErr != nil && (inScript == noID || !errors.Is(infoErr, io.EOF)) {
		return t, infoErr
	}
	fromClient := replicationID(info)
	_, pipelined := s.Client.(*redis.AutoPipeliner)
	t.Opaque = s.inner == nil
	t.Relayed = inScript != fromClient || inScript == noID || t.Opaque || (!pipelined && s.Client != s.inner)
	if strings.Contains(info, "role:active-replica") {
		return t, errManyPrimaries
	}
	if inScript == noID {
		if t.Identity, err = s.examineIdentity(ctx, p, fromClient); err != nil {
			return t, err
		}
	}
	if old := s.examined.Swap(&t); s.Options.Examined != nil && (old == nil || *old != t) {
		s.Options.Examined(t)
	}
	return t, nil
}

var errManyPrimaries = fmt.Errorf("%w: it is one of several primaries (Active-Active), "+
	"whose merged writes can undo an invalidation; use a database with one primary", ErrUnfit)

// examineScripts also returns the replication id that scripts see.
func (s *Space) examineScripts(ctx context.Context, p *Partition) (t Traits, id string, err error) {
	// Several, since one might land in the same slot or shard by chance.
	braced := p.Keys(16)
	for i := range 16 {
		braced = append(braced, p.scratch()+"{"+strconv.Itoa(i)+"}")
	}
	args := s.EpochArgs("", Known{})
	reply, err := s.Run(ctx, Invocation{examineScript, braced, args})
	if Rejected(err) {
		refusal := err
		reply, err = s.Run(ctx, Invocation{examineScript, p.shared, args})
		// A fault that has passed since says nothing of braces, and instances must agree on them.
		if err == nil && !crossSlot(refusal) {
			if _, refusal = s.Run(ctx, Invocation{examineScript, braced, args}); !Rejected(refusal) {
				err = refusal
			}
		}
		t.Escaped = Rejected(refusal) && crossSlot(refusal)
	}
	switch {
	case Rejected(err) && crossSlot(err):
		return t, "", fmt.Errorf("%w: it does not hash keys by the part in braces; change its hashing policy (%s)", ErrUnfit, err.Error())
	case err != nil:
		return t, "", err
	case len(reply) != 2:
		return t, "", Unexpected(reply)
	}
	t.NoTime = reply[1] == "1"
	return t, reply[0], nil
}

func crossSlot(err error) bool { return strings.Contains(err.Error(), "CROSSSLOT") }

// examineIdentity is for a server whose scripts see no replication id. A proxy for
// several shards may give the client that of any, which would end every epoch.
func (s *Space) examineIdentity(ctx context.Context, p *Partition, id string) (Identity, error) {
	asked := []func() (string, error){s.startInfo(ctx, p, "crdt")}
	for id != noID && len(asked) <= 8 {
		asked = append(asked, s.startInfo(ctx, p, "replication"))
	}
	var failure error
	answers := make([]string, len(asked))
	for i, answer := range asked {
		var err error
		if answers[i], err = answer(); err != nil {
			failure = err
		}
	}
	switch {
	case failure != nil:
		return NoIdentity, failure
	case strings.Contains(answers[0], "crdt_"):
		return NoIdentity, errManyPrimaries
	case id == noID || slices.ContainsFunc(answers[1:], func(info string) bool { return replicationID(info) != id }):
		return NoIdentity, nil
	}
	return FromClient, nil
}

// startInfo asks a partition's primary for a section of INFO. The caller must call
// the result, which waits for the answer. That is empty if the server refuses.
func (s *Space) startInfo(ctx context.Context, p *Partition, section string) func() (string, error) {
	var info string
	var err error
	var asking sync.WaitGroup
	asking.Go(func() {
		var node redis.UniversalClient
		if node, err = s.primary(ctx, p); err == nil {
			info, err = node.Info(ctx, section).Result()
		}
	})
	return func() (string, error) {
		if asking.Wait(); Rejected(err) {
			return "", nil
		}
		return info, s.explain("ask for INFO", err)
	}
}

// noID stands for the replication id of a server that gives none.
const noID = "-"

var replicationIDField = regexp.MustCompile(`master_replid:([[:xdigit:]]{1,16})`)

// replicationID must agree with server_id in epoch.lua.
func replicationID(info string) string {
	if m := replicationIDField.FindStringSubmatch(info); m != nil && strings.Trim(m[1], "0") != "" {
		return m[1]
	}
	return noID
}

// Route returns the words that make a command run on a partition's primary. keys
// are the command's first arguments.
func (p *Partition) Route(command string, keys []string, args ...any) []any {
	relayed := p.traits().Relayed
	words := append(make([]any, 0, 5+len(keys)+len(args)), command)
	if relayed {
		// A proxy routes a script by its first key, even if it ignores hash tags.
		words = append(words[:0], "eval", relayScript.source, 1+len(keys), p.Head())
	}
	for _, key := range keys {
		words = append(words, key)
	}
	if relayed {
		words = append(words, command)
	}
	return append(words, args...)
}

// Processor is a client or a pipeline.
type Processor interface {
	Process(context.Context, redis.Cmder) error
}

// Process runs a command, which then holds its result.
func Process[C redis.Cmder](ctx context.Context, to Processor, cmd C) C {
	if err := to.Process(ctx, cmd); err != nil {
		cmd.SetErr(err)
	}
	return cmd
}
