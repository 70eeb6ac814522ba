// Package knell is a two-tier cache for fleets of application instances, in
// which an invalidation holds.
//
// Each instance keeps an L1 in memory, all share an L2 in Redis, and
// invalidations travel over NATS JetStream. [Open] joins a namespace, and [New]
// makes a typed cache in it:
//
//	client, err := knell.Open(ctx, knell.Config{Redis: rdb, NATS: nc, Namespace: "shop"})
//	products, err := knell.New(client, "product", knell.Options[int, Product]{Load: db.Product})
//	p, err := products.Get(ctx, 42)
//	err = products.Invalidate(ctx, 42)
//
// Once an invalidation commits, no load that began earlier is stored. The
// invalidating instance stops returning the old value at once, and the others
// within [Config.MaxStaleness] or, with [Config.Strict], before Invalidate
// returns. docs/guarantees.md has the promises and their limits.
//
// With the zero [Config], knell is a cache for one process and needs no servers.
package knell
