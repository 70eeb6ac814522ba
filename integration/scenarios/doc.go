// Package scenarios tests the library through its API, on a real Redis and NATS. Gates
// and a clock that can skip force each race; rig_test.go has them.
package scenarios
