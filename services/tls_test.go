package services

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/knell/knell/internal/api"
)

// identity is a self-signed certificate for loopback, and so its own authority.
type identity struct {
	certFile, keyFile string
	pair              tls.Certificate
}

func newIdentity(t *testing.T) identity {
	public, private, err := ed25519.GenerateKey(nil)
	check(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	write := func(kind string, der []byte) string {
		name := filepath.Join(t.TempDir(), "file.pem")
		check(t, os.WriteFile(name, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
		return name
	}
	id := identity{
		certFile: write("CERTIFICATE", must(x509.CreateCertificate(rand.Reader, template, template, public, private))(t)),
		keyFile:  write("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(private))(t)),
	}
	id.pair = must(tls.LoadX509KeyPair(id.certFile, id.keyFile))(t)
	return id
}

// useTLS points the replica's client at HTTPS, with HTTP/2.
func (r *replica) useTLS(server identity, own ...tls.Certificate) {
	roots := x509.NewCertPool()
	roots.AddCert(server.pair.Leaf)
	r.client.CloseIdleConnections()
	r.url = strings.Replace(r.url, "http:", "https:", 1)
	r.client.Transport = &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, Certificates: own}, ForceAttemptHTTP2: true}
}

func TestTLS(t *testing.T) {
	server := newIdentity(t)
	cfg := must(LoadTLS(server.certFile, server.keyFile, ""))(t)
	if (&Config{TLS: cfg}).CheckAddress(":7480") == nil {
		t.Error("TLS alone counts as authentication")
	}
	r := start(t, serving("shop"), func(c *Config) { c.TLS = cfg })
	r.useTLS(server)
	events := r.watch("")
	r.put("a//b", "v").is(200)
	r.get("a//b").holds("v")
	events.sees("a//b")

	if _, err := LoadTLS(server.certFile, server.keyFile, server.keyFile); err == nil || !strings.Contains(err.Error(), "no PEM certificate") {
		t.Errorf("a key as the authority: got %v", err)
	}
}

func TestMutualTLS(t *testing.T) {
	server, client := newIdentity(t), newIdentity(t)
	mutual := func(c *Config) { c.TLS = must(LoadTLS(server.certFile, server.keyFile, client.certFile))(t) }
	r := start(t, mutual)
	check(t, r.cfg.CheckAddress(":7480"))
	for _, own := range [][]tls.Certificate{nil, {newIdentity(t).pair}} {
		r.useTLS(server, own...)
		if resp, err := r.client.Do(r.newRequest("GET", "/v1", nil)); err == nil {
			t.Errorf("a client with %d certificates got %d", len(own), resp.StatusCode)
			check(t, resp.Body.Close())
		}
	}
	r.useTLS(server, client.pair)
	r.purge(`{"all":true}`).is(200)

	plain := httptest.NewRecorder()
	r.Handler().ServeHTTP(plain, httptest.NewRequest("GET", "http://localhost/v1", nil))
	equal(t, "the handler without TLS", plain.Code, http.StatusUnauthorized)

	both := r.replica(mutual, withTokens)
	both.useTLS(server, client.pair)
	both.get("k").fails(api.CodeUnauthenticated, "token")
	both.get("k", bearer("reader")...).is(404)
}
