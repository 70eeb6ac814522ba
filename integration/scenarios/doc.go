// Package scenarios tests the library through its API, on a real Redis and NATS. Gates
// and a clock that can skip force each race; rig_test.go has them.
//
// Tests run in parallel, except those that count allocations, force the garbage collector,
// or have a lease or a timeout short enough for a busy machine to outlast.
package scenarios
