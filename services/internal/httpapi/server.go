// Package httpapi routes HTTP requests, checks them, and writes their answers.
// routes.go lists the operations, and call.go has the steps that they share.
package httpapi

import (
	"context"
	"net/http"
	"time"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/services/internal/access"
	"github.com/knell/knell/services/internal/gate"
	"github.com/knell/knell/services/internal/metrics"
	"github.com/knell/knell/services/internal/registry"
)

// Server is the handler of the HTTP API and the dashboard. Every field must be set.
type Server struct {
	Namespaces        *registry.Registry
	Metrics           *metrics.Metrics
	Requests, Streams *gate.Gate

	Hosts        access.Hosts
	Authenticate func(*http.Request) (access.Grants, error)

	Health   func() api.Health
	Draining func() bool
	// Closing ends the event streams, which would never finish.
	Closing context.Context

	Version string
	OpenAPI []byte

	DefaultTTL, RequestTimeout time.Duration
	MaxValueBytes              int
	// ScanSteps bounds the work for one page of keys.
	ScanSteps int
}
