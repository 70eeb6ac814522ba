package services

import (
	"crypto/sha256"
	"crypto/subtle"
	"maps"
	"net/http"
	"strings"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/services/internal/access"
	"github.com/knell/knell/services/internal/problem"
)

// keyring holds digests, so that comparing takes the same time whatever a
// secret's length.
type keyring []digested

type digested struct {
	sum    [sha256.Size]byte
	grants Grants
}

func newKeyring(tokens []Token) (ring keyring) {
	for _, t := range tokens {
		ring = append(ring, digested{sha256.Sum256([]byte(t.Secret)), maps.Clone(t.Grants)})
	}
	return ring
}

// find looks at every token, wherever the match is.
func (ring keyring) find(secret string) (Grants, bool) {
	sum, found := sha256.Sum256([]byte(secret)), -1
	for i := range ring {
		found = subtle.ConstantTimeSelect(subtle.ConstantTimeCompare(sum[:], ring[i].sum[:]), i, found)
	}
	if found < 0 {
		return nil, false
	}
	return ring[found].grants, true
}

var everything = Grants{AnyNamespace: Admin}

func (s *Server) authenticate(r *http.Request) (access.Grants, error) {
	// The handshake has checked this, unless the handler is in another's server.
	if s.cfg.mutualTLS() && (r.TLS == nil || len(r.TLS.VerifiedChains) == 0) {
		return nil, problem.New(api.CodeUnauthenticated, "this server needs a client certificate")
	}
	if len(s.keyring) == 0 && s.cfg.Verify == nil {
		return everything.in, nil
	}
	var bearer string
	if scheme, rest, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		bearer = strings.TrimSpace(rest)
	}
	if grants, ok := s.keyring.find(bearer); ok {
		return grants.in, nil
	}
	if s.cfg.Verify != nil {
		if grants, err := s.cfg.Verify(r, bearer); err == nil {
			return grants.in, nil
		}
	}
	if bearer == "" {
		return nil, problem.New(api.CodeUnauthenticated, "this server needs a token, sent as Authorization: Bearer TOKEN")
	}
	return nil, problem.New(api.CodeUnauthenticated, "this server does not accept that token")
}
