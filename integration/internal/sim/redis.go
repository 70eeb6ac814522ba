package sim

import (
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/coherence"
	"github.com/knell/knell/integration/internal/redismodel"
	"github.com/knell/knell/integration/internal/streammodel"
)

const namespace = "sim"

// shard is a primary, and the one that it replaced.
type shard struct{ primary, replaced *redismodel.Server }

func (s *simulation) startServers() {
	for range s.Shards {
		s.shards = append(s.shards, &shard{primary: redismodel.New(s.wall, s.Uint64())})
	}
	s.broker.stored = make(map[streammodel.ID]*stored)
	s.broker.commits = make(map[coherence.Position][]claim)
}

func (s *simulation) shardOf(partition int) int { return partition % s.Shards }

// partitionOf reads the hash tag of a command's first key.
func partitionOf(cmd redis.Cmder) int {
	key := cmd.Args()[1]
	if strings.HasPrefix(cmd.Name(), "eval") {
		key = cmd.Args()[3]
	}
	tag, _, _ := strings.Cut(key.(string), "}")
	partition, err := strconv.Atoi(tag[strings.LastIndexByte(tag, ':')+1:])
	if err != nil {
		panic(err)
	}
	return partition
}

// roundTrip is the transport of an instance's Redis client.
func (in *instance) roundTrip(_ context.Context, cmds []redis.Cmder) error {
	s, partition := in.sim, partitionOf(cmds[0])
	sh, l, setting := s.shards[s.shardOf(partition)], in.redis[s.shardOf(partition)], s.current.setting
	s.current.leaseWait = 0
	return l.call(func() {
		server := sh.primary
		if l.suffers(OldPrimary) != nil {
			server = sh.replaced
		}
		for _, cmd := range cmds {
			server.Process(cmd)
			if pos, change, ok := commitOf(cmd); ok {
				s.committed(in, pos, change, setting, server != sh.primary)
			}
		}
	})
}

// commitOf reads what a script committed from its arguments and its reply, so
// that the judges need not believe the instance.
func commitOf(cmd redis.Cmder) (pos coherence.Position, change coherence.Change, ok bool) {
	script, isScript := cmd.(*redis.Cmd)
	if !isScript {
		return pos, change, false
	}
	reply, _ := script.Val().([]any)
	if len(reply) < 3 || (reply[0] != "committed" && reply[0] != "overtaken") {
		return pos, change, false
	}
	payload := slices.IndexFunc(cmd.Args(), func(arg any) bool { _, is := arg.([]byte); return is })
	event := must(bus.ParsePayload(cmd.Args()[payload].([]byte)))
	epoch, seq := must(coherence.ParseEpoch(strings.Fields(reply[1].(string))[1])), must(strconv.ParseUint(reply[2].(string), 10, 64))
	return coherence.Position{Partition: partitionOf(cmd), Epoch: epoch, Seq: seq}, event.Change, true
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
