package services

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"strings"

	"github.com/knell/knell/internal/limits"
)

// ErrExposed reports an address beyond loopback for a server with no authentication.
var ErrExposed = errors.New("refusing to listen beyond loopback without authentication")

// CheckAddress returns [ErrExposed] if the server may not listen on a host:port.
// It neither binds nor resolves it, so the only name that counts as loopback is
// localhost. It needs neither Redis nor NATS to be set.
func (c *Config) CheckAddress(address string) error {
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		return limits.Invalidf("listen address %q: want host:port, such as 127.0.0.1:7480", address)
	}
	ip, _ := netip.ParseAddr(host)
	if ip.IsLoopback() || strings.EqualFold(host, "localhost") || c.authenticates() || c.AllowUnauthenticated {
		return nil
	}
	return fmt.Errorf("%w: %s", ErrExposed, address)
}

func (c *Config) authenticates() bool { return len(c.Tokens) > 0 || c.Verify != nil || c.mutualTLS() }

func (c *Config) mutualTLS() bool {
	return c.TLS != nil && c.TLS.ClientAuth == tls.RequireAndVerifyClientCert
}

// LoadTLS reads a certificate and its key from PEM files. With a clientCAFile,
// every client must show a certificate that one of its authorities signed.
func LoadTLS(certFile, keyFile, clientCAFile string) (*tls.Config, error) {
	if certFile == "" || keyFile == "" {
		return nil, limits.Invalidf("TLS: it needs both a certificate and a key")
	}
	cert, err := tls.LoadX509KeyPair(certFile, keyFile)
	if failed, ok := errors.AsType[*fs.PathError](err); ok && failed.Path == keyFile {
		// People also put the key itself where its file's name belongs.
		err = fmt.Errorf("the key's file: %w", failed.Err)
	}
	if err != nil {
		return nil, fmt.Errorf("load TLS certificate: %w", err)
	}
	cfg := &tls.Config{Certificates: []tls.Certificate{cert}, MinVersion: tls.VersionTLS12}
	if clientCAFile == "" {
		return cfg, nil
	}
	pem, err := os.ReadFile(clientCAFile)
	if err != nil {
		return nil, fmt.Errorf("load client authorities: %w", err)
	}
	cfg.ClientAuth, cfg.ClientCAs = tls.RequireAndVerifyClientCert, x509.NewCertPool()
	if !cfg.ClientCAs.AppendCertsFromPEM(pem) {
		return nil, limits.Invalidf("client authorities: %s holds no PEM certificate", clientCAFile)
	}
	return cfg, nil
}
