package httpapi

import (
	"net/http"
	"strconv"

	"github.com/knell/knell/internal/api"
)

func writeProblem(w http.ResponseWriter, p *api.Problem) {
	switch p.Status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", `Bearer realm="knell"`)
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	}
	writeBody(w, p.Status, "application/problem+json", append(api.Marshal(p), '\n'))
}

// writeJSON returns nil, so that a handler can end with it.
func writeJSON[T any](w http.ResponseWriter, status int, body T) error {
	writeBody(w, status, "application/json", append(api.Marshal(body), '\n'))
	return nil
}

func writeBody(w http.ResponseWriter, status int, contentType string, body []byte) {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(status)
	_, _ = w.Write(body) // It fails only if the client has gone.
}
