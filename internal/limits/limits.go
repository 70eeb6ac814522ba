// Package limits checks names, and makes the error for any bad input.
package limits

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"
)

// Limits on names, in bytes, and on the tags of one entry.
const (
	MaxKeyBytes       = 1024
	MaxTagBytes       = 256
	MaxCacheBytes     = 128
	MaxNamespaceBytes = 64
	MaxTags           = 1000
)

// Limits on the keys, tags and caches that a derived entry depends on. With more than
// the shared ones it stays out of L2, where each read checks them all.
const (
	MaxInputs           = 20_000
	MaxSharedInputs     = 4000
	MaxSharedInputBytes = 256 << 10
)

// MaxContentTypeBytes keeps an entry's tags within what a listing reads of it.
const MaxContentTypeBytes = 256

// ErrInvalid is wrapped by every error about a name, limit or option.
var ErrInvalid = errors.New("invalid")

// Invalidf returns an [ErrInvalid] that reads "invalid " and then the message.
func Invalidf(format string, args ...any) error {
	return fmt.Errorf("%w %s", ErrInvalid, fmt.Sprintf(format, args...))
}

// CheckKey validates a full key, cache name included.
func CheckKey(key string) error { return checkName("key", key, MaxKeyBytes) }

// CheckTag validates a tag.
func CheckTag(tag string) error { return checkName("tag", tag, MaxTagBytes) }

// CheckTags validates the tags of one entry.
func CheckTags(tags []string) error {
	if len(tags) > MaxTags {
		return Invalidf("tags: %d on one entry, over the limit of %d", len(tags), MaxTags)
	}
	for _, tag := range tags {
		if err := CheckTag(tag); err != nil {
			return err
		}
	}
	return nil
}

// CheckCache validates the name of a cache.
func CheckCache(name string) error {
	if strings.Contains(name, ":") {
		return Invalidf("cache name %.40q: a colon ends the cache name in a key", name)
	}
	return checkName("cache name", name, MaxCacheBytes)
}

// CheckNamespace validates a namespace, which must fit in a NATS subject, a
// stream name and a Redis hash tag.
func CheckNamespace(ns string) error { return checkToken("namespace", ns) }

// CheckSource validates the name of a followed database, by the rules for a namespace.
func CheckSource(name string) error { return checkToken("source", name) }

func checkToken(kind, name string) error {
	if err := checkName(kind, name, MaxNamespaceBytes); err != nil {
		return err
	}
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_"
	if strings.Trim(name, allowed) != "" {
		return Invalidf("%s %q: use only ASCII letters, digits, '-' and '_'", kind, name)
	}
	return nil
}

func checkName(kind, name string, limit int) error {
	switch {
	case name == "":
		return Invalidf("%s: it is empty", kind)
	case len(name) > limit:
		return Invalidf("%s %.40q...: %d bytes, over the limit of %d", kind, name, len(name), limit)
	case !utf8.ValidString(name):
		return Invalidf("%s %.40q: it is not UTF-8", kind, name)
	}
	return nil
}
