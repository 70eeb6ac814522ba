// Package engine does the work of package knell's clients and caches.
//
// A read goes down these files, and stops at the first that answers:
//
//	hit.go         L1, without a lock or an allocation
//	miss.go        joins the key's fetch, or starts one, and waits
//	step_read.go   L2
//	step_lock.go   the fill lock, or a wait for its holder
//	step_load.go   the loader
//	step_store.go  the fill, and then L1
//
// Package loads decides when each step runs. An invalidation leaves through
// invalidate.go, and comes back there on every instance to be applied to L1.
package engine
