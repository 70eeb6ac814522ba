package keyspace

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/redis/go-redis/v9"
)

// maxMerged keeps a script's lists well within what Lua can unpack.
const maxMerged = 512

// Send runs scripts in one round trip. The locks of a partition become one call, and
// so do its fills: most of a small script's time goes on starting it and on the head.
func (s *Space) Send(ctx context.Context, ins []Invocation) ([]Reply, error) {
	if len(ins) == 1 {
		fields, err := s.Run(ctx, ins[0])
		return []Reply{{fields, s.Probe(ctx, ins[0].keys[0], err)}}, nil
	}
	groups := group(ins)
	merged := make([]Invocation, len(groups))
	for i, places := range groups {
		merged[i] = s.merge(ins, places)
	}
	answers, err := s.pipeline(ctx, merged)
	if err != nil {
		return nil, err
	}
	replies := make([]Reply, len(ins))
	var rejected []int
	for i, places := range groups {
		if err := answers[i].err; len(places) > 1 && (Rejected(err) || errors.Is(err, ErrNoRoom)) {
			rejected = append(rejected, places...)
		} else {
			answers[i].share(replies, places, merged[i].script.replyFields)
		}
	}
	return replies, s.sendSingly(ctx, ins, rejected, replies)
}

// group returns the places of the invocations that can be one call.
func group(ins []Invocation) (groups [][]int) {
	for i, in := range ins {
		g := slices.IndexFunc(groups, func(places []int) bool {
			first := &ins[places[0]]
			return in.script.replyFields > 0 && in.script == first.script && in.keys[0] == first.keys[0] && len(places) < maxMerged
		})
		if g < 0 {
			g, groups = len(groups), append(groups, nil)
		}
		groups[g] = append(groups[g], i)
	}
	return groups
}

func (s *Space) merge(ins []Invocation, places []int) Invocation {
	all, shared := ins[places[0]], len(s.Partitions[0].shared)
	if len(places) == 1 {
		return all
	}
	all.keys = slices.Grow(slices.Clip(all.keys), (len(places)-1)*(len(all.keys)-shared))
	all.args = slices.Grow(slices.Clip(all.args), (len(places)-1)*len(all.args))
	for _, i := range places[1:] {
		all.keys, all.args = append(all.keys, ins[i].keys[shared:]...), append(all.args, ins[i].args...)
	}
	return all
}

// share gives each of the calls that were merged its n fields of the reply.
func (r Reply) share(replies []Reply, places []int, n int) {
	if r.err == nil && len(places) > 1 && len(r.fields) != n*len(places) {
		r.err = Unexpected(r.fields)
	}
	for i, place := range places {
		if replies[place] = r; r.err == nil && len(places) > 1 {
			replies[place].fields = r.fields[i*n : (i+1)*n]
		}
	}
}

// sendSingly repeats calls whose merged call failed, perhaps for one of them. A full
// Redis still answers those that store nothing.
func (s *Space) sendSingly(ctx context.Context, ins []Invocation, places []int, replies []Reply) error {
	if len(places) == 0 {
		return nil
	}
	singles := make([]Invocation, len(places))
	for i, place := range places {
		singles[i] = ins[place]
	}
	answers, err := s.pipeline(ctx, singles)
	for i, answer := range answers {
		replies[places[i]] = answer
	}
	return err
}

// pipeline sends scripts together. Those that Redis does not know go again in one
// more round trip, in which the first of each kind teaches it to Redis.
func (s *Space) pipeline(ctx context.Context, ins []Invocation) ([]Reply, error) {
	cmds := make([]*redis.Cmd, len(ins))
	for _, again := range [2]bool{false, true} {
		if again && !slices.ContainsFunc(cmds, func(cmd *redis.Cmd) bool { return unknownScript(cmd.Err()) }) {
			break
		}
		pipe, taught := s.Client.Pipeline(), []*Script(nil)
		for i, in := range ins {
			switch {
			case again && !unknownScript(cmds[i].Err()):
			case again && !slices.Contains(taught, in.script):
				cmds[i], taught = pipe.Eval(ctx, in.script.source, in.keys, in.args...), append(taught, in.script)
			default:
				cmds[i] = pipe.EvalSha(ctx, in.script.sha, in.keys, in.args...)
			}
		}
		if _, err := pipe.Exec(ctx); err != nil && !errors.As(err, new(redis.Error)) {
			return nil, fmt.Errorf("run scripts: %w", s.Probe(ctx, ins[0].keys[0], err))
		}
	}
	replies := make([]Reply, len(ins))
	for i, cmd := range cmds {
		// A proxy may have passed the two to different servers.
		if r := &replies[i]; unknownScript(cmd.Err()) {
			r.fields, r.err = s.Run(ctx, ins[i])
		} else {
			r.fields, r.err = s.read(ins[i], cmd)
		}
	}
	return replies, nil
}
