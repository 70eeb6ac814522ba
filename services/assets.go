package services

import (
	"cmp"
	"embed"
	"net/http"
	"path"

	"github.com/knell/knell/internal/api"
)

//go:embed openapi.json
var openAPI []byte

//go:embed dashboard
var dashboard embed.FS

// assetTypes does not rely on the system's table, which can be wrong on Windows.
var assetTypes = map[string]string{
	".html": "text/html; charset=utf-8",
	".css":  "text/css; charset=utf-8",
	".js":   "text/javascript; charset=utf-8",
	".svg":  "image/svg+xml",
}

// dashboardPolicy lets the page use its own files and the API. Trusted Types,
// with no policy allowed, make every way of turning a string into markup throw.
const dashboardPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

func (s *Server) getOpenAPI(c *call) error {
	writeBody(c, http.StatusOK, "application/json", openAPI)
	return nil
}

func (s *Server) getAsset(c *call) error {
	name := cmp.Or(c.rest, "index.html")
	data, err := dashboard.ReadFile("dashboard/" + name)
	if err != nil {
		return problemf(api.CodeNoRoute, "the dashboard has no file %.100q", name)
	}
	c.Header().Set("Content-Security-Policy", dashboardPolicy)
	c.Header().Set("Cross-Origin-Opener-Policy", "same-origin")
	c.Header().Set("Referrer-Policy", "same-origin")
	writeBody(c, http.StatusOK, assetTypes[path.Ext(name)], data)
	return nil
}
