package httpapi

import (
	"cmp"
	"net/http"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/services/internal/dashboard"
	"github.com/knell/knell/services/internal/problem"
)

func (s *Server) getOpenAPI(c *call) error {
	writeBody(c, http.StatusOK, "application/json", s.OpenAPI)
	return nil
}

func (s *Server) getAsset(c *call) error {
	name := cmp.Or(c.rest, "index.html")
	data, contentType, ok := dashboard.File(name, c.Header())
	if !ok {
		return problem.New(api.CodeNoRoute, "the dashboard has no file %.100q", name)
	}
	writeBody(c, http.StatusOK, contentType, data)
	return nil
}
