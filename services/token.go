package services

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"

	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/textin"
	"github.com/knell/knell/services/internal/access"
)

// Scope is a set of rights in a namespace.
type Scope uint8

const (
	// Read gets, lists and inspects entries, and sees instances and events.
	Read = Scope(access.Read)
	// Write puts and deletes entries, and invalidates keys and tags.
	Write = Scope(access.Write)
	// Admin includes Read and Write, and clears caches and namespaces.
	Admin = Scope(access.Admin)
)

// String returns the scope as a token's definition gives it.
func (s Scope) String() string { return access.Scope(s).String() }

// AnyNamespace stands for every namespace in [Grants].
const AnyNamespace = access.AnyNamespace

// Grants map a namespace, or [AnyNamespace], to what a caller may do in it.
type Grants map[string]Scope

func (g Grants) in(namespace string) access.Scope {
	return access.Scope(g[namespace] | g[AnyNamespace])
}

// Verifier says what a request may do. bearer is its token, or empty. An error
// answers 401, and is neither logged nor sent, since it might quote the token.
// It is called concurrently, and must not read the body.
type Verifier func(r *http.Request, bearer string) (Grants, error)

// Secret is a string that formats, logs and marshals as a placeholder.
type Secret string

const redacted = "[redacted]"

// Format prints the placeholder, whatever the verb.
func (Secret) Format(f fmt.State, _ rune) { fmt.Fprint(f, redacted) }

// LogValue returns the placeholder.
func (Secret) LogValue() slog.Value { return slog.StringValue(redacted) }

// MarshalText returns the placeholder.
func (Secret) MarshalText() ([]byte, error) { return []byte(redacted), nil }

// Token is a bearer token and what it may do.
type Token struct {
	Secret Secret
	Grants Grants
}

const (
	minSecretBytes = 16
	tokenForm      = "want NAMESPACE:SCOPE=SECRET, such as shop:read+write,blog:read=SECRET or *:admin=SECRET"
)

// ParseTokens reads token definitions from a flag, a variable or a file:
//
//	# The storefront.
//	shop:read+write,blog:read=4f6c0d1e9b7a42c8a1d3
//	*:admin=c2VjcmV0LXNlY3JldC1zZWNyZXQ=
//
// White space or semicolons separate definitions, and # starts a comment. Text
// with no definition is an error, lest an empty file leave a server open.
// Errors give the line and never quote the text.
func ParseTokens(text []byte) ([]Token, error) {
	text, err := textin.Decode(text)
	if err != nil {
		return nil, limits.Invalidf("tokens: the text is not UTF-8, UTF-16 or UTF-32")
	}
	var tokens []Token
	lines := strings.NewReplacer("\r\n", "\n", "\r", "\n", ";", " ", "\uFEFF", " ").Replace(string(text))
	for i, line := range strings.Split(lines, "\n") {
		line, _, _ = strings.Cut(" "+strings.ReplaceAll(line, "\t", " "), " #")
		for _, definition := range strings.Fields(line) {
			token, err := parseToken(definition)
			if err != nil {
				return nil, limits.Invalidf("token %d, on line %d: %v", len(tokens)+1, i+1, err)
			}
			tokens = append(tokens, token)
		}
	}
	if len(tokens) == 0 {
		return nil, limits.Invalidf("tokens: there are none; %s", tokenForm)
	}
	return tokens, checkTokens(tokens)
}

func parseToken(definition string) (Token, error) {
	grants, secret, ok := strings.Cut(definition, "=")
	if !ok {
		return Token{}, errors.New(tokenForm)
	}
	token := Token{Secret(secret), Grants{}}
	for grant := range strings.SplitSeq(grants, ",") {
		namespace, scopes, ok := strings.Cut(grant, ":")
		if !ok {
			return Token{}, errors.New(tokenForm)
		}
		for name := range strings.SplitSeq(scopes, "+") {
			scope, ok := access.ParseScope(name)
			if !ok {
				return Token{}, errors.New("a scope is not read, write or admin; join several with +")
			}
			token.Grants[namespace] |= Scope(scope)
		}
	}
	return token, token.check()
}

func (t Token) check() error {
	switch {
	case len(t.Secret) < minSecretBytes:
		return fmt.Errorf("its secret is under %d characters; `openssl rand -hex 24` makes one", minSecretBytes)
	case strings.ContainsFunc(string(t.Secret), func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`"',`, r) }):
		return errors.New("its secret must be ASCII, with no spaces, quotes or commas")
	case len(t.Grants) == 0:
		return errors.New("it grants nothing")
	}
	for namespace := range t.Grants {
		if namespace != AnyNamespace && limits.CheckNamespace(namespace) != nil {
			return fmt.Errorf("a namespace is neither * nor 1 to %d ASCII letters, digits, '-' and '_'", limits.MaxNamespaceBytes)
		}
	}
	return nil
}

func checkTokens(tokens []Token) error {
	first := make(map[Secret]int, len(tokens))
	for i, t := range tokens {
		if err := t.check(); err != nil {
			return limits.Invalidf("token %d: %v", i+1, err)
		}
		if n, ok := first[t.Secret]; ok {
			return limits.Invalidf("token %d: it has the secret of token %d; join their grants with a comma", i+1, n)
		}
		first[t.Secret] = i + 1
	}
	return nil
}
