package services

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"mime"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/services/internal/problem"
)

var loadSpec = sync.OnceValues(func() (*openapi3.T, error) { return openapi3.NewLoader().LoadFromData(openAPI) })

type operation struct{ method, pattern string }

// operations are those of the OpenAPI file, which package httpapi holds to its routes.
func operations(t testing.TB) (all []operation) {
	for pattern, item := range must(loadSpec())(t).Paths.Map() {
		for method := range item.Operations() {
			all = append(all, operation{method, pattern})
		}
	}
	return all
}

// matches takes a key or a file to be all the rest of a path.
func matches(pattern, path string) bool {
	have := strings.Split(path, "/")
	for i, want := range strings.Split(pattern, "/") {
		switch {
		case i == len(have):
			return false
		case want == "{key}" || want == "{file}":
			return true
		case want != have[i] && (want != "{ns}" || have[i] == ""):
			return false
		}
	}
	return len(have) == strings.Count(pattern, "/")+1
}

// conforms checks an answer's status, type and body against its operation.
func conforms(req *http.Request, a answer) error {
	spec, err := loadSpec()
	if err != nil {
		return err
	}
	response := spec.Components.Responses["Problem"]
	for pattern, item := range spec.Paths.Map() {
		if op := item.GetOperation(req.Method); op != nil && matches(pattern, req.URL.Path) {
			response = cmp.Or(op.Responses.Status(a.status), response)
		}
	}
	if req.Method == "HEAD" || len(response.Value.Content) == 0 || response.Value.Content["*/*"] != nil {
		return nil
	}
	mediaType, _, _ := mime.ParseMediaType(a.header.Get("Content-Type"))
	content := response.Value.Content[mediaType]
	if content == nil {
		return fmt.Errorf("no status %d with type %q", a.status, mediaType)
	}
	if !strings.HasSuffix(mediaType, "json") {
		return nil
	}
	var body any
	err = json.Unmarshal([]byte(a.body), &body)
	return errors.Join(err, content.Schema.Value.VisitJSON(body))
}

func TestOpenAPIMatchesTheTypes(t *testing.T) {
	schemas := must(loadSpec())(t).Components.Schemas
	for _, v := range []any{
		api.Problem{}, api.Invalidated{}, api.Written{}, api.Entry{}, api.Keys{}, api.Count{}, api.Inspection{},
		api.BatchGet{}, api.BatchPut{}, api.Put{}, api.BatchDelete{}, api.Delete{}, api.Batch{}, api.Result{},
		api.Service{}, api.Namespace{}, api.Instances{}, api.Instance{}, api.Follower{}, api.Sample{}, api.Health{},
		api.Event{}, api.Position{}, api.Missed{}, api.Inputs{}, api.Input{},
		api.Caches{}, api.Cache{}, api.Ranking{}, api.Ranked{},
	} {
		typ := reflect.TypeOf(v)
		var fields []string
		for _, f := range reflect.VisibleFields(typ) {
			if name, _, _ := strings.Cut(f.Tag.Get("json"), ","); name != "" {
				fields = append(fields, name)
			}
		}
		slices.Sort(fields)
		equal(t, typ.Name(), fmt.Sprint(slices.Sorted(maps.Keys(schemas[typ.Name()].Value.Properties))), fmt.Sprint(fields))
	}
	codes := schemas["Problem"].Value.Properties["code"].Value.Enum
	equal(t, "number of codes", len(codes), len(problem.Codes()))
	for _, code := range problem.Codes() {
		equal(t, "documented: "+string(code), slices.Contains(codes, any(string(code))), true)
	}
}

func TestUnknownPathsAndMethods(t *testing.T) {
	r := start(t)
	r.do("GET", "/v2/shop", "").fails(api.CodeNoRoute, "/v2/shop")
	r.do("POST", "/v1//invalidate", `{"keys":["a"]}`).fails(api.CodeNoRoute, "/v1//invalidate")
	r.do("GET", "/assets/../openapi.json", "").fails(api.CodeNoRoute, "no file")
	r.do("GET", "/v1/shop/invalidate", "").fails(api.CodeMethod, "POST").has("Allow", "POST")
	r.do("POST", "/v1/shop/entries/a", "").fails(api.CodeMethod, "POST").has("Allow", "DELETE, GET, HEAD, PUT")
	r.do("GET", "/v1/my.shop", "").fails(api.CodeInvalid, "ASCII letters")
	r.do("HEAD", "/healthz", "").is(200)
}

func TestOpenAPIIsServedAndValid(t *testing.T) {
	start(t).do("GET", "/openapi.json", "").holds(string(openAPI))
	check(t, must(openapi3.NewLoader().LoadFromData(openAPI))(t).Validate(t.Context()))
}
