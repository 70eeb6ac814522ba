package httpapi

import (
	"bytes"
	"errors"
	"reflect"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/textin"
)

// decodeJSON is as strict as bus.ParseRequest. encoding/json would keep the last
// of two fields with one name, and repair a broken key into another key.
func decodeJSON[T any](data []byte) (out T, err error) {
	if data, err = textin.Decode(data); err != nil {
		return out, limits.Invalidf("request: %v", err)
	}
	if len(bytes.TrimSpace(data)) == 0 {
		return out, limits.Invalidf("request: it is empty; want a JSON object")
	}
	err = json.Unmarshal(data, &out, json.RejectUnknownMembers(true), json.MatchCaseInsensitiveNames(true))
	fault, ok := errors.AsType[*json.SemanticError](err)
	switch {
	case err == nil:
		return out, nil
	case !ok:
		return out, limits.Invalidf("request: bad JSON: %.200s", strings.TrimPrefix(err.Error(), "jsontext: "))
	case errors.Is(err, json.ErrUnknownName):
		return out, limits.Invalidf("request: unknown field %.40q at %.80q", fault.JSONPointer.LastToken(), fault.JSONPointer)
	}
	return out, limits.Invalidf("request: want %s at %.80q", jsonKind(fault.GoType), "/"+strings.TrimPrefix(string(fault.JSONPointer), "/"))
}

func jsonKind(t reflect.Type) string {
	if t == nil {
		return "another value"
	}
	switch t.Kind() {
	case reflect.String:
		return "a string"
	case reflect.Bool:
		return "true or false"
	case reflect.Slice:
		return "an array"
	case reflect.Struct:
		return "an object"
	}
	return "a whole number"
}
