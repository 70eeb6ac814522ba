package store

import (
	"slices"
	"strings"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/services/internal/problem"
)

// Conditions are If-Match and If-None-Match. Each is nil, or holds versions and "*".
type Conditions struct{ Match, NoneMatch []string }

// ParseConditions reads the two lists of ETags. One that was not sent is nil.
func ParseConditions(ifMatch, ifNoneMatch *string) (c Conditions, err error) {
	if c.Match, err = parseVersions("If-Match", ifMatch); err != nil {
		return c, err
	}
	c.NoneMatch, err = parseVersions("If-None-Match", ifNoneMatch)
	// If-Match compares strongly, so a weak ETag keeps its W/ and matches nothing.
	for i, v := range c.NoneMatch {
		c.NoneMatch[i] = strings.TrimPrefix(v, "W/")
	}
	return c, err
}

// parseVersions takes ETags with or without their quotes, which shells eat.
func parseVersions(name string, list *string) (versions []string, err error) {
	if list == nil {
		return nil, nil
	}
	for etag := range strings.SplitSeq(strings.ReplaceAll(*list, `"`, ""), ",") {
		if etag = strings.TrimSpace(etag); etag != "" {
			versions = append(versions, etag)
		}
	}
	if len(versions) == 0 {
		// Most likely an unset variable. Ignoring it would drop the condition.
		return nil, limits.Invalidf("%s: it is empty; want an ETag or *", name)
	}
	return versions, nil
}

// Conditional reports whether there is any condition.
func (c Conditions) Conditional() bool { return c.Match != nil || c.NoneMatch != nil }

// names reports whether a list names the current version, which is empty if there is none.
func names(list []string, current string) bool {
	return current != "" && (slices.Contains(list, current) || slices.Contains(list, "*"))
}

// Check fails unless the conditions hold for a version, which is empty if there is none.
func (c Conditions) Check(current string) error {
	switch {
	case (c.Match == nil || names(c.Match, current)) && !names(c.NoneMatch, current):
		return nil
	case current == "":
		return problem.New(api.CodeVersionMismatch, "the key holds no fresh value")
	}
	return problem.New(api.CodeVersionMismatch, "the key holds version %s", current)
}

// Unchanged reports whether If-None-Match names the current version.
func (c Conditions) Unchanged(current string) bool { return names(c.NoneMatch, current) }
