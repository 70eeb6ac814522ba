// Package problem turns errors into what clients are told, over HTTP and NATS alike.
package problem

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/keyspace"
	"github.com/knell/knell/internal/limits"
)

var kinds = map[api.Code]struct {
	status int
	title  string
}{
	api.CodeInvalid:          {http.StatusBadRequest, "Invalid request"},
	api.CodeUnauthenticated:  {http.StatusUnauthorized, "Not authenticated"},
	api.CodeForbidden:        {http.StatusForbidden, "Scope not granted"},
	api.CodeCrossOrigin:      {http.StatusForbidden, "Cross-origin request"},
	api.CodeUnknownHost:      {http.StatusForbidden, "Unknown host name"},
	api.CodeNamespaceRefused: {http.StatusForbidden, "Namespace not served"},
	api.CodeNoRoute:          {http.StatusNotFound, "No such path"},
	api.CodeNoNamespace:      {http.StatusNotFound, "No such namespace"},
	api.CodeMiss:             {http.StatusNotFound, "Not cached"},
	api.CodeAbsent:           {http.StatusNotFound, "Absent at the source"},
	api.CodeMethod:           {http.StatusMethodNotAllowed, "Method not allowed"},
	api.CodeVersionMismatch:  {http.StatusPreconditionFailed, "Version does not match"},
	api.CodeFillRefused:      {http.StatusPreconditionFailed, "Fill refused"},
	api.CodeFillOutrun:       {http.StatusPreconditionFailed, "Fill outrun"},
	api.CodeTooLarge:         {http.StatusRequestEntityTooLarge, "Too large"},
	api.CodeEncoding:         {http.StatusUnsupportedMediaType, "Content encoding not supported"},
	api.CodeBusy:             {http.StatusTooManyRequests, "Too many requests"},
	api.CodeUnavailable:      {http.StatusServiceUnavailable, "Unavailable"},
	api.CodeTimeout:          {http.StatusServiceUnavailable, "Out of time"},
	api.CodeDraining:         {http.StatusServiceUnavailable, "Shutting down"},
	api.CodeNoRoom:           {http.StatusInsufficientStorage, "Redis is out of memory"},
}

// ErrDraining refuses work while a replica shuts down.
var ErrDraining error = New(api.CodeDraining, "this replica is shutting down; try another")

// Codes returns every code.
func Codes() []api.Code { return slices.Sorted(maps.Keys(kinds)) }

// New returns a problem with the status and title of its code.
func New(code api.Code, format string, args ...any) *api.Problem {
	kind := kinds[code]
	return &api.Problem{
		Type: "urn:knell:problem:" + string(code), Title: kind.title, Status: kind.status,
		Detail: fmt.Sprintf(format, args...), Code: code,
	}
}

// Of classifies the error of a request that had a time limit. What is not the
// client's fault is a server's.
func Of(err error, limit time.Duration) *api.Problem {
	var known *api.Problem
	code := api.CodeUnavailable
	switch {
	case errors.As(err, &known):
		code = known.Code
	case errors.Is(err, limits.ErrInvalid):
		code = api.CodeInvalid
	case errors.Is(err, instance.ErrConflict):
		code = api.CodeVersionMismatch
	case errors.Is(err, keyspace.ErrNoRoom):
		code = api.CodeNoRoom
	case errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, instance.ErrUnavailable):
		code = api.CodeTimeout
	}
	if code == api.CodeTimeout {
		return New(code, "the request met the time limit of %v: %v", limit, err)
	}
	return New(code, "%v", err)
}
