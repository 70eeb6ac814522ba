// Package integration holds the fault suite and the soak runs. Its tests start
// fleets of instances as separate processes, break their servers and links, and
// let package verify judge every read. See docs/verification.md.
package integration
