package httpapi

import (
	"net/http"
	"slices"
	"strings"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/services/internal/access"
	"github.com/knell/knell/services/internal/problem"
)

// route is one operation of openapi.json.
type route struct {
	method, pattern string
	kind            routeKind
	// need is the scope in the path's namespace or, without one, in all of them.
	need access.Scope
	// query names the parameters. Any other is refused, since it may be half
	// of a key that was not escaped, or an option that would be ignored.
	query  string
	handle func(*Server, *call) error
}

type routeKind uint8

const (
	// Bounded routes are authenticated, and limited in number and time.
	bounded routeKind = iota
	// Streams are authenticated, and limited in number only.
	streaming
	// Pages hold no data, so anybody may fetch them, from a link on any site.
	page
	// Probes also answer to any host name, since orchestrators choose their own.
	probe
)

const entryPattern = "/v1/{ns}/entries/{key}"

var routes = []route{
	{"GET", entryPattern, bounded, access.Read, "stale follow max_lag_ms", (*Server).getEntry},
	{"HEAD", entryPattern, bounded, access.Read, "stale follow max_lag_ms", (*Server).getEntry},
	{"PUT", entryPattern, bounded, access.Write, "", (*Server).putEntry},
	{"DELETE", entryPattern, bounded, access.Write, "", (*Server).deleteEntry},
	{"POST", "/v1/{ns}/invalidate", bounded, access.Write, "", (*Server).postInvalidate},
	{"POST", "/v1/{ns}/batch/get", bounded, access.Read, "", (*Server).batchGet},
	{"POST", "/v1/{ns}/batch/put", bounded, access.Write, "", (*Server).batchPut},
	{"POST", "/v1/{ns}/batch/delete", bounded, access.Write, "", (*Server).batchDelete},
	{"GET", "/v1/{ns}/keys", bounded, access.Read, "prefix glob tag cursor limit sort", (*Server).listKeys},
	{"GET", "/v1/{ns}/count", bounded, access.Read, "prefix glob tag cursor", (*Server).countKeys},
	{"GET", "/v1/{ns}/inspect", bounded, access.Read, "key", (*Server).inspectKey},
	{"GET", "/v1/{ns}/instances", bounded, access.Read, "", (*Server).listInstances},
	{"GET", "/v1/{ns}/caches", bounded, access.Read, "minutes", (*Server).listCaches},
	{"GET", "/v1/{ns}/events", streaming, access.Read, "last", (*Server).streamEvents},
	{"GET", "/v1/{ns}", bounded, access.Read, "", (*Server).getNamespace},
	{"GET", "/v1", bounded, 0, "", (*Server).getService},
	{"GET", "/metrics", bounded, access.Read, "", (*Server).getMetrics},
	{"GET", "/healthz", probe, 0, "", (*Server).getHealth},
	{"GET", "/readyz", probe, 0, "", (*Server).getReadiness},
	{"GET", "/openapi.json", page, 0, "", (*Server).getOpenAPI},
	{"GET", "/assets/{file}", page, 0, "", (*Server).getAsset},
	{"GET", "/", page, 0, "", (*Server).getAsset},
}

// pathValues are what a pattern's variables matched.
type pathValues struct {
	namespace string
	// rest is a key or a file name: all that is left of the path.
	rest string
}

// match works on the path as it was sent. [http.ServeMux] would clean it, and
// redirect the purge of "a//b" to "a/b".
func (rt *route) match(path string) (v pathValues, ok bool) {
	for pattern := rt.pattern; ; {
		literal, variable, found := strings.Cut(pattern, "{")
		if path, ok = strings.CutPrefix(path, literal); !ok || !found {
			return v, ok && path == ""
		}
		if pattern, found = strings.CutPrefix(variable, "ns}"); !found {
			v.rest = path
			return v, true
		}
		if v.namespace, _, _ = strings.Cut(path, "/"); v.namespace == "" {
			return v, false
		}
		path = path[len(v.namespace):]
	}
}

func findRoute(w http.ResponseWriter, r *http.Request) (*route, pathValues, error) {
	var allowed []string
	for i := range routes {
		rt := &routes[i]
		v, ok := rt.match(r.URL.Path)
		switch {
		case !ok:
		case rt.method == r.Method, rt.method == "GET" && r.Method == "HEAD" && rt.kind != streaming:
			return rt, v, nil
		default:
			allowed = append(allowed, rt.method)
		}
	}
	if len(allowed) == 0 {
		return nil, pathValues{}, problem.New(api.CodeNoRoute, "there is nothing at %.100q; /openapi.json lists the paths", r.URL.Path)
	}
	methods := strings.Join(slices.Sorted(slices.Values(allowed)), ", ")
	w.Header().Set("Allow", methods)
	return nil, pathValues{}, problem.New(api.CodeMethod, "this path takes %s, not %.20s", methods, r.Method)
}
