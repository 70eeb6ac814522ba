package keyspace

import "context"

// Registry is a partition's list of the instances that may hold a lease, in
// Strict mode.
type Registry struct {
	// ID changes whenever the list is lost and made again. It is empty if there is none.
	ID string
	// Complete is set once the list is known to be older than a lease.
	Complete bool
	// Leases maps an instance to a token that changes at each renewal.
	Leases map[string]string
}

func parseRegistry(flat []string) Registry {
	leases := pairs(flat)
	r := Registry{ID: leases["!id"], Complete: leases["!settled"] != "", Leases: leases}
	delete(leases, "!id")
	delete(leases, "!settled")
	return r
}

// Deregister removes an instance's lease from a partition's registry. complete is
// as in [Renewal].
func (s *Space) Deregister(ctx context.Context, partition int, instance, complete string) error {
	_, err := s.Run(ctx, Invocation{leaveScript, s.Partitions[partition].shared, []any{instance, complete}})
	return err
}
