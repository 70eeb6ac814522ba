// Package access decides what a request may do, by its scopes, host and origin.
package access

import (
	"strings"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/services/internal/problem"
)

// Scope is a set of rights in a namespace.
type Scope uint8

// The scopes are those of package services.
const (
	Read Scope = 1 << iota
	Write
	Admin Scope = Read | Write | 1<<2
)

// AnyNamespace stands for every namespace.
const AnyNamespace = "*"

var scopeNames = map[string]Scope{"read": Read, "write": Write, "admin": Admin}

// ParseScope reads the name of one scope, in any case.
func ParseScope(name string) (Scope, bool) {
	scope, ok := scopeNames[strings.ToLower(name)]
	return scope, ok
}

// String returns the scope as a token's definition gives it.
func (s Scope) String() string {
	for name, scope := range scopeNames {
		if s == scope {
			return name
		}
	}
	if s == Read|Write {
		return "read+write"
	}
	return "none"
}

// Grants returns a caller's rights in a namespace, or in [AnyNamespace].
type Grants func(namespace string) Scope

// Allow reports whether the caller has a scope in a namespace.
func (g Grants) Allow(namespace string, need Scope) bool { return g(namespace)&need == need }

// Require is [Grants.Allow] with an error that names the scope.
func (g Grants) Require(namespace string, need Scope) error {
	if !g.Allow(namespace, need) {
		return problem.New(api.CodeForbidden, "this needs the scope %s:%v", namespace, need)
	}
	return nil
}
