package access

import (
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/services/internal/problem"
)

// hostName reduces a Host header to a name that can be compared.
func hostName(hostport string) string {
	if host, _, err := net.SplitHostPort(hostport); err == nil {
		hostport = host
	}
	return strings.ToLower(strings.TrimSuffix(strings.Trim(hostport, "[]"), "."))
}

// CheckAllowedHost validates an item of [Hosts.Allowed].
func CheckAllowedHost(host string) error {
	if host != "*" && (hostName(host) == "" || strings.ContainsAny(host, "/* ,")) {
		return limits.Invalidf("allowed host %q: want a name such as knell.internal, or *", host)
	}
	return nil
}

// Hosts are the names that a server answers to.
type Hosts struct {
	Allowed []string
	// Authenticated servers answer to any name if Allowed is empty.
	Authenticated bool
}

// Check stops DNS rebinding, by which a page's own host name comes to point
// at this server. Nobody can rebind an IP address or localhost.
func (h Hosts) Check(r *http.Request) error {
	host := hostName(r.Host)
	_, notIP := netip.ParseAddr(host)
	listed := slices.ContainsFunc(h.Allowed, func(allowed string) bool { return allowed == "*" || hostName(allowed) == host })
	if notIP == nil || host == "localhost" || listed || (len(h.Allowed) == 0 && h.Authenticated) {
		return nil
	}
	return problem.New(api.CodeUnknownHost, "this server does not answer to the name %.80q; add it to the allowed hosts", host)
}

// CheckOrigin refuses what a browser sends for a page of another origin. Unlike
// [http.CrossOriginProtection] it refuses reads too: a script or image tag could
// otherwise take in a stored value.
func CheckOrigin(r *http.Request) error {
	switch r.Header.Get("Sec-Fetch-Site") {
	case "same-origin", "none":
		return nil
	case "":
		origin := r.Header.Get("Origin")
		if u, err := url.Parse(origin); origin == "" || (err == nil && strings.EqualFold(u.Host, r.Host)) {
			return nil
		}
	}
	return problem.New(api.CodeCrossOrigin, "pages of other origins may not use this server")
}
