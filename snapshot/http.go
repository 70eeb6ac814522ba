package snapshot

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/textin"
	"github.com/knell/knell/negcache"
)

const (
	placeholder         = "{key}"
	defaultMaxBodyBytes = 32 << 20
	maxMaxBodyBytes     = 1 << 40
)

// HTTPOptions configure an [HTTPSource]. ListURL is required.
type HTTPOptions struct {
	// Client makes the requests, and its Transport is the place for credentials.
	// The default is [http.DefaultClient].
	Client *http.Client
	// ListURL answers a GET with a JSON array of all records.
	ListURL string
	// ItemURL answers with one record, or with 404 or 410. "{key}" in its path or
	// query stands for the escaped key. Without it, unlisted keys are not found.
	ItemURL string
	// MaxBodyBytes limits a response, after decompression. The default is 32 MiB.
	MaxBodyBytes int64
}

// HTTPSource is a [Source] that reads JSON, in UTF-8, UTF-16 or UTF-32. It marks
// 401 and 403 as [negcache.Auth], and 429 as [negcache.RateLimited]. Its errors
// leave out a URL's user and query, which may hold secrets.
type HTTPSource[V any] struct{ opts HTTPOptions }

// NewHTTPSource returns a source, or an error that wraps [knell.ErrInvalid].
func NewHTTPSource[V any](opts HTTPOptions) (*HTTPSource[V], error) {
	opts.Client = cmp.Or(opts.Client, http.DefaultClient)
	opts.MaxBodyBytes = cmp.Or(opts.MaxBodyBytes, defaultMaxBodyBytes)
	if err := opts.validate(); err != nil {
		return nil, fmt.Errorf("new HTTP source: %w", err)
	}
	return &HTTPSource[V]{opts}, nil
}

func (o *HTTPOptions) validate() error {
	if o.MaxBodyBytes < 0 || o.MaxBodyBytes > maxMaxBodyBytes {
		return limits.Invalidf("MaxBodyBytes %d: the range is 1 to %d", o.MaxBodyBytes, int64(maxMaxBodyBytes))
	}
	if parseURL(o.ListURL) == nil {
		return limits.Invalidf("ListURL: it must be an absolute http or https URL")
	}
	if o.ItemURL == "" {
		return nil
	}
	// Braces do not parse in a host, so a key can never choose the server.
	if u := parseURL(o.ItemURL); u == nil || !strings.Contains(u.Path+"?"+u.RawQuery, placeholder) {
		return limits.Invalidf("ItemURL: it must be an absolute http or https URL with %s in its path or query", placeholder)
	}
	return nil
}

func parseURL(text string) *url.URL {
	u, err := url.Parse(text)
	if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Host == "" {
		return nil
	}
	return u
}

// FetchAll gets ListURL.
func (h *HTTPSource[V]) FetchAll(ctx context.Context) ([]V, error) {
	var values []V
	if err := h.get(ctx, h.opts.ListURL, false, &values); err != nil {
		return nil, err
	}
	return values, nil
}

// FetchOne gets ItemURL. Where the key goes in the path, "." and ".." are not
// found, since servers resolve them to another resource however they are escaped.
func (h *HTTPSource[V]) FetchOne(ctx context.Context, key string) (V, error) {
	var value, none V
	path, query, hasQuery := strings.Cut(h.opts.ItemURL, "?")
	if path == "" || key == "" || ((key == "." || key == "..") && strings.Contains(path, placeholder)) {
		return none, knell.ErrNotFound
	}
	target := strings.ReplaceAll(path, placeholder, url.PathEscape(key))
	if hasQuery {
		target += "?" + strings.ReplaceAll(query, placeholder, url.QueryEscape(key))
	}
	if err := h.get(ctx, target, true, &value); err != nil {
		return none, err
	}
	return value, nil
}

func (h *HTTPSource[V]) get(ctx context.Context, target string, item bool, into any) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, target, nil)
	if err != nil {
		return withoutURL(err)
	}
	req.Header.Set("Accept", "application/json")
	// A reload after an invalidation must not come from a proxy's cache.
	req.Header.Set("Cache-Control", "no-cache")
	body, err := h.read(req, item)
	if err == nil {
		err = decode(body, into)
	}
	if err != nil {
		return fmt.Errorf("GET %s://%s%s: %w", req.URL.Scheme, req.URL.Host, req.URL.EscapedPath(), err)
	}
	return nil
}

func (h *HTTPSource[V]) read(req *http.Request, item bool) ([]byte, error) {
	resp, err := h.opts.Client.Do(req)
	if err != nil {
		return nil, withoutURL(err)
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(io.LimitReader(resp.Body, h.opts.MaxBodyBytes+1))
	switch {
	case resp.StatusCode != http.StatusOK:
		return nil, statusError(resp.StatusCode, item)
	case err != nil:
		return nil, fmt.Errorf("read body: %w", err)
	case int64(len(body)) > h.opts.MaxBodyBytes:
		return nil, fmt.Errorf("the body is over the MaxBodyBytes limit of %d", h.opts.MaxBodyBytes)
	}
	return body, nil
}

func withoutURL(err error) error {
	if wrapper, ok := errors.AsType[*url.Error](err); ok {
		return wrapper.Err
	}
	return err
}

func statusError(code int, item bool) error {
	err := fmt.Errorf("status %d %s", code, http.StatusText(code))
	switch {
	case item && (code == http.StatusNotFound || code == http.StatusGone):
		return knell.ErrNotFound
	case code == http.StatusUnauthorized || code == http.StatusForbidden:
		return negcache.Classify(negcache.Auth, err)
	case code == http.StatusTooManyRequests:
		return negcache.Classify(negcache.RateLimited, err)
	}
	return err
}

func decode(body []byte, into any) error {
	text, err := textin.Decode(body)
	if err != nil {
		return fmt.Errorf("decode body: %w", err)
	}
	// Unmarshal would take null for an empty dataset, or for a zero record.
	if string(bytes.TrimSpace(text)) == "null" {
		return errors.New("decode body: it is null")
	}
	err = json.Unmarshal(text, into)
	var offset int64
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		offset = syntax.Offset
	} else if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		offset = mismatch.Offset
	} else if err != nil {
		return fmt.Errorf("decode body: %w", err)
	} else {
		return nil
	}
	line := 1 + bytes.Count(text[:min(offset, int64(len(text)))], []byte("\n"))
	return fmt.Errorf("decode body: line %d: %w", line, err)
}
