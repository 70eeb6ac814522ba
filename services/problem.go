package services

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/l2"
)

var problemKinds = map[api.Code]struct {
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

func problemf(code api.Code, format string, args ...any) *api.Problem {
	kind := problemKinds[code]
	return &api.Problem{
		Type: "urn:knell:problem:" + string(code), Title: kind.title, Status: kind.status,
		Detail: fmt.Sprintf(format, args...), Code: code,
	}
}

// problemOf classifies an error. What is not the client's fault is a server's.
func problemOf(err error) *api.Problem {
	var problem *api.Problem
	code := api.CodeUnavailable
	switch {
	case errors.As(err, &problem):
		code = problem.Code
	case errors.Is(err, limits.ErrInvalid):
		code = api.CodeInvalid
	case errors.Is(err, instance.ErrConflict):
		code = api.CodeVersionMismatch
	case errors.Is(err, l2.ErrNoRoom):
		code = api.CodeNoRoom
	case errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, instance.ErrUnavailable):
		code = api.CodeTimeout
	}
	return problemf(code, "%v", err)
}

func writeProblem(w http.ResponseWriter, p *api.Problem) {
	switch p.Status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", `Bearer realm="knell"`)
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	}
	writeBody(w, p.Status, "application/problem+json", append(marshal(p), '\n'))
}

// writeJSON returns nil, so that a handler can end with it.
func writeJSON[T any](w http.ResponseWriter, status int, body T) error {
	writeBody(w, status, "application/json", append(marshal(body), '\n'))
	return nil
}

func writeBody(w http.ResponseWriter, status int, contentType string, body []byte) {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(status)
	_, _ = w.Write(body) // It fails only if the client has gone.
}

func marshal[T any](v T) []byte {
	data, err := json.Marshal(v)
	if err != nil {
		panic(err) // The types of package api hold nothing that can fail.
	}
	return data
}
