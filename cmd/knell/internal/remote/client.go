// Package remote is the command's client of the HTTP API.
package remote

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"syscall"
	"time"

	"github.com/cenkalti/backoff/v4"

	"github.com/knell/knell/cmd/knell/internal/dial"
	"github.com/knell/knell/internal/api"
)

// maxAnswer fits the largest value that a server can be set to take, in JSON.
const maxAnswer = 2 << 30

// Config says how to reach a server.
type Config struct {
	// Server is a URL, or a host:port for plain HTTP.
	Server string
	Token  dial.Secret
	TLS    dial.TLS
	// Timeout bounds a call with its retries, and the opening of an event stream.
	Timeout time.Duration
}

// Client calls one server. Errors from the server wrap an [*api.Problem].
type Client struct {
	base    string
	token   string
	timeout time.Duration
	http    *http.Client
}

// New checks a configuration and loads its files. It connects to nothing.
func New(cfg Config) (*Client, error) {
	text := strings.TrimSpace(cfg.Server)
	if !strings.Contains(text, "://") {
		text = "http://" + text
	}
	// The URL is not quoted, in case it holds a secret.
	u, err := url.Parse(text)
	if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Host == "" || strings.ContainsAny(text, "@?#") {
		return nil, errors.New("invalid server: want http://host:port or https://host:port, with no credentials or query")
	}
	token, err := cfg.Token.Read()
	if err != nil {
		return nil, fmt.Errorf("read the token: %w", err)
	}
	if token = strings.TrimSpace(token); strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, errors.New("invalid token: give the secret alone, which is ASCII with no spaces")
	}
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true}
	if transport.TLSClientConfig, err = cfg.TLS.Config(); err != nil {
		return nil, err
	} else if transport.TLSClientConfig != nil && u.Scheme != "https" {
		return nil, errors.New("TLS files are given, but the server's URL does not start with https")
	}
	// Following a redirect would turn an invalidation into a GET.
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &Client{strings.TrimSuffix(u.String(), "/"), token, cfg.Timeout, &http.Client{Transport: transport, CheckRedirect: stay}}, nil
}

// Close closes the client's idle connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// HasCode reports whether the server refused a call for the given reason.
func HasCode(err error, code api.Code) bool {
	problem, ok := errors.AsType[*api.Problem](err)
	return ok && problem.Code == code
}

// call sends body, or a GET if that is nil, and reads the answer. Every call is
// safe to repeat, so it tries again while the server is busy or draining.
func call[T any](ctx context.Context, c *Client, path string, body []byte) (T, error) {
	limited, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	pace := backoff.WithMaxRetries(backoff.NewExponentialBackOff(backoff.WithInitialInterval(100*time.Millisecond)), 8)
	answer, err := backoff.RetryWithData(func() (T, error) {
		answer, err := once[T](limited, c, path, body)
		if err != nil && !HasCode(err, api.CodeBusy) && !HasCode(err, api.CodeDraining) {
			err = backoff.Permanent(err)
		}
		return answer, err
	}, backoff.WithContext(pace, limited))
	if err != nil && ctx.Err() != nil {
		err = ctx.Err()
	} else if err != nil && limited.Err() != nil {
		err = c.tooSlow()
	}
	return answer, err
}

func (c *Client) tooSlow() error {
	return fmt.Errorf("%s did not answer within %v (--timeout)", c.base, c.timeout)
}

func once[T any](ctx context.Context, c *Client, path string, body []byte) (answer T, err error) {
	resp, err := c.send(ctx, path, body, http.Header{"Accept": {"application/json"}})
	if err != nil {
		return answer, err
	}
	defer func() { _ = resp.Body.Close() }()
	data, err := io.ReadAll(io.LimitReader(resp.Body, maxAnswer))
	if err != nil {
		return answer, fmt.Errorf("read the answer of %s: %w", c.base, err)
	}
	if json.Unmarshal(data, &answer) != nil {
		return answer, c.foreign(resp.Status)
	}
	return answer, nil
}

// send returns a response only if it is a success.
func (c *Client) send(ctx context.Context, path string, body []byte, header http.Header) (*http.Response, error) {
	method := http.MethodGet
	if body != nil {
		method = http.MethodPost
		header.Set("Content-Type", "application/json")
		// Lets net/http repeat the request if a kept connection has closed. It is not sent.
		header["Idempotency-Key"] = nil
	}
	if c.token != "" {
		header.Set("Authorization", "Bearer "+c.token)
	}
	req, err := http.NewRequestWithContext(ctx, method, c.base+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header = header
	resp, err := c.http.Do(req)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		err = failure.Err
	}
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return nil, fmt.Errorf("nothing listens at %s: start knell serve, or give --server", c.base)
	case err != nil:
		return nil, fmt.Errorf("reach %s: %w", c.base, err)
	case resp.StatusCode/100 == 2:
		return resp, nil
	}
	defer func() { _ = resp.Body.Close() }()
	return nil, c.refusal(resp)
}

func (c *Client) refusal(resp *http.Response) error {
	data, _ := io.ReadAll(io.LimitReader(resp.Body, 64<<10)) // What is cut short is not a problem's JSON.
	var problem api.Problem
	switch {
	case bytes.Contains(data, []byte("HTTP request to an HTTPS server")):
		return fmt.Errorf("%s speaks TLS: give --server with https://", c.base)
	case json.Unmarshal(data, &problem) != nil || problem.Code == "":
		return c.foreign(resp.Status)
	case problem.Code == api.CodeUnauthenticated:
		return fmt.Errorf("%w (set KNELL_TOKEN, or give --token-file)", &problem)
	}
	return &problem
}

func (c *Client) foreign(status string) error {
	return fmt.Errorf("%s answered %s, but not as a knell server does: check --server, and any proxy on the way", c.base, status)
}
