// Package freeport picks loopback ports for servers that may be restarted.
package freeport

import (
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
)

// Host is the address that every server listens on.
const Host = "127.0.0.1"

// The range lies below the ephemeral ports of Linux, macOS and Windows, so the
// kernel does not hand a stopped server's port to some other socket.
const (
	first = 12000
	last  = 32000
	tries = 100
)

// Pick returns a port that was free a moment ago. Another process can still
// take it first, so the caller must be ready to pick again.
func Pick() (int, error) {
	var err error
	for range tries {
		port := first + rand.IntN(last-first)
		var ln net.Listener
		if ln, err = net.Listen("tcp", Addr(port)); err == nil {
			return port, ln.Close()
		}
	}
	return 0, fmt.Errorf("no free loopback port in %d tries: %w", tries, err)
}

// Addr returns the loopback host:port of a port.
func Addr(port int) string { return net.JoinHostPort(Host, strconv.Itoa(port)) }
