package keyspace

import (
	"context"
	"fmt"
	"reflect"

	"github.com/redis/go-redis/v9"

	"github.com/knell/knell/internal/limits"
)

// maxWrappers bounds the search through a client's wrappers, which may form a cycle.
const maxWrappers = 16

// unwrap returns the client of go-redis that rdb is or wraps, or nil if that
// cannot be told. go-redis has no way to ask, not even for its own AutoPipeliner.
func unwrap(rdb redis.UniversalClient) redis.UniversalClient {
	v := reflect.ValueOf(rdb)
	for range maxWrappers {
		if v.Kind() == reflect.Interface {
			v = v.Elem()
		}
		if !v.IsValid() {
			return nil
		}
		switch c := v.Interface().(type) {
		case *redis.Client, *redis.ClusterClient, *redis.Ring, *redis.MultiDBClient:
			return c.(redis.UniversalClient)
		}
		v = innerClient(reflect.Indirect(v))
	}
	return nil
}

// innerClient returns the client that a struct embeds, or else the only one that it has.
func innerClient(wrapper reflect.Value) reflect.Value {
	if wrapper.Kind() != reflect.Struct {
		return reflect.Value{}
	}
	if !wrapper.CanAddr() {
		addressable := reflect.New(wrapper.Type()).Elem()
		addressable.Set(wrapper)
		wrapper = addressable
	}
	var clients []reflect.Value
	for field, v := range wrapper.Fields() {
		if !reflect.PointerTo(field.Type).Implements(cmdable) && !field.Type.Implements(cmdable) {
			continue
		}
		// This way an unexported field can be read too.
		if v = reflect.NewAt(field.Type, v.Addr().UnsafePointer()).Elem(); field.Anonymous {
			return v
		}
		clients = append(clients, v)
	}
	if len(clients) != 1 {
		return reflect.Value{}
	}
	return clients[0]
}

var cmdable = reflect.TypeFor[redis.Cmdable]()

// DefaultPartitions is the number of partitions that suits a client. A wrapped
// one gets 1, which is what its namespace has recorded since the first release.
func DefaultPartitions(rdb redis.UniversalClient) int {
	if _, ok := rdb.(*redis.ClusterClient); ok {
		return 16
	}
	return 1
}

// CheckClient fails for a client whose reads may not see the latest writes.
func CheckClient(rdb redis.UniversalClient) error {
	const (
		moves  = " moves keys between servers without their history; use a Client or ClusterClient"
		caches = "client-side caching can return invalidated values; give knell a client without it"
	)
	var fault string
	switch c := unwrap(rdb).(type) {
	case *redis.Ring:
		fault = "a Ring" + moves
	case *redis.MultiDBClient:
		fault = "a MultiDBClient" + moves
	case *redis.Client:
		if c == nil {
			fault = "it is a nil pointer"
		} else if o := c.Options(); o.ClientSideCache != nil || o.ClientSideCacheConfig != nil {
			fault = caches
		}
	case *redis.ClusterClient:
		if c == nil {
			fault = "it is a nil pointer"
		} else if o := c.Options(); o.ReadOnly || o.RouteRandomly || o.RouteByLatency {
			fault = "ReadOnly, RouteRandomly and RouteByLatency read replicas, which can hold invalidated values"
		} else if o.ClientSideCacheConfig != nil {
			fault = caches
		}
	}
	if fault != "" {
		return limits.Invalidf("Redis client: %s", fault)
	}
	return nil
}

// Rediscover makes a Cluster client ask for the slot map, without waiting. By
// itself it would go on dialling a dead primary for up to a minute.
func (s *Space) Rediscover(ctx context.Context) {
	if cluster, ok := s.inner.(*redis.ClusterClient); ok {
		cluster.ReloadState(ctx)
	}
}

// primary returns a client for the commands that have no key to be routed by.
func (s *Space) primary(ctx context.Context, p *Partition) (redis.UniversalClient, error) {
	cluster, ok := s.inner.(*redis.ClusterClient)
	if !ok {
		return s.Client, nil
	}
	node, err := cluster.MasterForKey(ctx, p.Head())
	if err != nil {
		return nil, fmt.Errorf("find the primary of partition %d: %w", p.Index, err)
	}
	return node, nil
}
