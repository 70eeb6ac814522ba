// Package dashboard holds the dashboard's files, and the policy that they run under.
package dashboard

import (
	"embed"
	"net/http"
	"path"
)

//go:embed files
var files embed.FS

// assetTypes does not rely on the system's table, which can be wrong on Windows.
var assetTypes = map[string]string{
	".html": "text/html; charset=utf-8",
	".css":  "text/css; charset=utf-8",
	".js":   "text/javascript; charset=utf-8",
	".svg":  "image/svg+xml",
}

// policy lets the page use its own files and the API. Trusted Types,
// with no policy allowed, make every way of turning a string into markup throw.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// File returns a file and its type, and sets the headers to send it with.
func File(name string, h http.Header) (data []byte, contentType string, ok bool) {
	data, err := files.ReadFile("files/" + name)
	if err != nil {
		return nil, "", false
	}
	h.Set("Content-Security-Policy", policy)
	h.Set("Cross-Origin-Opener-Policy", "same-origin")
	h.Set("Referrer-Policy", "same-origin")
	return data, assetTypes[path.Ext(name)], true
}
