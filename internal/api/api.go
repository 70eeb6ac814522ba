// Package api holds the paths, headers and JSON bodies of knell's HTTP and NATS
// APIs, for clients written in Go. docs/http.md describes them.
package api

import (
	"net/url"
	"strings"
)

// DefaultAddress is where the service listens unless told otherwise.
const DefaultAddress = "127.0.0.1:7480"

// The headers of entries.
const (
	// HeaderTags holds percent-encoded tags, separated by commas.
	HeaderTags = "Knell-Tags"
	// HeaderTagsOmitted counts the tags when they are too long for HeaderTags.
	HeaderTagsOmitted = "Knell-Tags-Omitted"
	// HeaderTTL holds seconds or, in a request, a duration such as "10m".
	HeaderTTL = "Knell-TTL"
	// HeaderFill holds the token of a miss.
	HeaderFill = "Knell-Fill"
	// HeaderStale is "true" on a value that is past its TTL or was expired.
	HeaderStale = "Knell-Stale"
)

// EntryPath returns the escaped path of an entry.
func EntryPath(namespace, key string) string {
	escaped := url.PathEscape(key)
	if key == "." || key == ".." {
		escaped = strings.Repeat("%2E", len(key))
	}
	return "/v1/" + url.PathEscape(namespace) + "/entries/" + escaped
}

// InvalidateSubject is the NATS subject that answers a request with an
// [Invalidated]. It lies outside "knell.>", which a stream may capture.
func InvalidateSubject(namespace string) string { return "knell-rpc." + namespace + ".invalidate" }

// Outcome is what became of an invalidation or a write.
type Outcome string

// The outcomes.
const (
	// Committed invalidations are in Redis. For a write it means that the key
	// was invalidated and the value was not stored.
	Committed Outcome = "committed"
	// Queued invalidations are in the stream, and are committed when Redis returns.
	Queued Outcome = "queued"
	// Stored is for a write whose value is in Redis.
	Stored Outcome = "stored"
)

// Invalidated answers POST /v1/{ns}/invalidate, whose body is a bus.Request.
type Invalidated struct {
	Status Outcome `json:"status"`
	// Keys, Tags and Caches count the names in the request, cached or not.
	Keys   int  `json:"keys"`
	Tags   int  `json:"tags"`
	Caches int  `json:"caches"`
	All    bool `json:"all,omitempty"`
	Soft   bool `json:"soft,omitempty"`
	// NamespaceCreated is set if this request made the namespace. Nothing was
	// cached in it, so its name may be misspelt.
	NamespaceCreated bool `json:"namespace_created,omitempty"`
}

// Written answers the PUT or DELETE of an entry.
type Written struct {
	Status Outcome `json:"status"`
	// Version is set if the value was stored.
	Version string `json:"version,omitempty"`
	// NamespaceCreated is as in [Invalidated].
	NamespaceCreated bool `json:"namespace_created,omitempty"`
}
