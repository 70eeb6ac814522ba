package services

import (
	"strings"
	"testing"

	"github.com/knell/knell/internal/testkit/compat"
)

// The OpenAPI file is the source, since other tests hold the server to it.
func TestHTTPAPI(t *testing.T) {
	spec := must(loadSpec())(t)
	var lines []string
	add := func(words ...string) { lines = append(lines, strings.Join(words, " ")) }
	for pattern, item := range spec.Paths.Map() {
		for method, op := range item.Operations() {
			add(pattern, method)
			for _, p := range op.Parameters {
				add(pattern, method, "takes", p.Value.In, p.Value.Name)
			}
			for status, response := range op.Responses.Map() {
				add(pattern, method, "answers", status)
				for header := range response.Value.Headers {
					add(pattern, method, "answers", status, "with", header)
				}
			}
		}
	}
	for name, schema := range spec.Components.Schemas {
		for field, property := range schema.Value.Properties {
			add(append([]string{"body", name, "has", field}, property.Value.Type.Slice()...)...)
		}
	}
	compat.Hold(t, "../api/http.txt", lines)
}
