package httpapi

import (
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/getkin/kin-openapi/openapi3"

	"github.com/knell/knell/services/internal/access"
)

func FuzzRoutesAgreeWithRegexps(f *testing.F) {
	for _, path := range []string{"/", "/v1", "/v1/", "/v1/shop/entries/a//b", "/v1//keys", "/v1/shop/keys/", "/assets/../x", "/v1/{ns}/count"} {
		f.Add(path)
	}
	variables := strings.NewReplacer(`\{ns\}`, `(?P<ns>[^/]+)`, `\{key\}`, `(?P<rest>.*)`, `\{file\}`, `(?P<rest>.*)`)
	var references []*regexp.Regexp
	for _, rt := range routes {
		references = append(references, regexp.MustCompile(`(?s)^`+variables.Replace(regexp.QuoteMeta(rt.pattern))+`$`))
	}
	f.Fuzz(func(t *testing.T, path string) {
		for i, reference := range references {
			got, ok := routes[i].match(path)
			m := reference.FindStringSubmatchIndex(path)
			group := func(name string) string { return string(reference.ExpandString(nil, "$"+name, path, m)) }
			if ok != (m != nil) || (ok && got != pathValues{group("ns"), group("rest")}) {
				t.Errorf("%s on %q: got %+v, %t", routes[i].pattern, path, got, ok)
			}
		}
	})
}

// No part of a query that is accepted goes unread.
func FuzzQuery(f *testing.F) {
	for _, query := range []string{"", "prefix=a*[&limit=5&sort=-ttl", "tag=a&tag=b", "glob=a;b", "Tag=a", "prefix=%", "glob=*********"} {
		f.Add(query)
	}
	listing := &routes[slices.IndexFunc(routes, func(rt route) bool { return strings.HasSuffix(rt.pattern, "/keys") })]
	escape := regexp.MustCompile(`(?s)\\(.)|[*?[]`)
	f.Fuzz(func(t *testing.T, raw string) {
		query, err := parseQuery(raw, listing)
		if !accepted(t, err) {
			return
		}
		equal(t, "parameters", len(query), len(strings.FieldsFunc(raw, func(r rune) bool { return r == '&' })))
		if _, err := parseOrder(query.Get("sort")); accepted(t, err) && !slices.Contains([]string{"", "key", "-key", "size", "-size", "ttl", "-ttl"}, query.Get("sort")) {
			t.Errorf("sorts by %q", query.Get("sort"))
		}
		if s, err := parseScan(query); accepted(t, err) && query.Has("prefix") {
			equal(t, "the glob's literal part", escape.ReplaceAllString(s.filter.Glob, "$1"), query.Get("prefix"))
		}
	})
}

// A server with no authentication answers to no name that DNS could point elsewhere.
func FuzzHost(f *testing.F) {
	for _, host := range []string{"localhost:7480", "LOCALHOST.", "[::1]:80", "127.0.0.1", "localhost.example", "127.0.0.1.example", "knell.internal:1", "[fe80::1%a.example]"} {
		f.Add(host)
	}
	hosts := access.Hosts{Allowed: []string{"knell.internal"}}
	dnsName := regexp.MustCompile(`^(?i)([a-z0-9_.-]*[a-z][a-z0-9_.-]*?)\.?(:\d*)?$`)
	f.Fuzz(func(t *testing.T, host string) {
		if m := dnsName.FindStringSubmatch(host); m != nil && len(host) == utf8.RuneCountInString(host) {
			name := strings.ToLower(m[1])
			equal(t, "answers to "+host, hosts.Check(&http.Request{Host: host, URL: new(url.URL)}) == nil, name == "localhost" || name == "knell.internal")
		}
	})
}

func TestOpenAPIMatchesTheRoutes(t *testing.T) {
	spec := must(openapi3.NewLoader().LoadFromFile("../../openapi.json"))(t)

	describe := func(method, pattern string, public bool, query []string) string {
		return fmt.Sprintln(method, pattern, "public:", public, slices.Sorted(slices.Values(query)))
	}
	var documented, served []string
	for pattern, item := range spec.Paths.Map() {
		for method, op := range item.Operations() {
			var query []string
			for _, p := range op.Parameters {
				if p.Value.In == "query" {
					query = append(query, p.Value.Name)
				}
			}
			documented = append(documented, describe(method, pattern, op.Security != nil, query))
		}
	}
	for _, rt := range routes {
		served = append(served, describe(rt.method, rt.pattern, rt.kind == page || rt.kind == probe, strings.Fields(rt.query)))
	}
	slices.Sort(documented)
	slices.Sort(served)
	equal(t, "operations", strings.Join(documented, ""), strings.Join(served, ""))
}
