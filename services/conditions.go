package services

import (
	"slices"
	"strings"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/limits"
)

// conditions are If-Match and If-None-Match. Each is nil, or holds versions and "*".
type conditions struct{ match, noneMatch []string }

func parseConditions(ifMatch, ifNoneMatch *string) (c conditions, err error) {
	if c.match, err = parseVersions("If-Match", ifMatch); err != nil {
		return c, err
	}
	c.noneMatch, err = parseVersions("If-None-Match", ifNoneMatch)
	// If-Match compares strongly, so a weak ETag keeps its W/ and matches nothing.
	for i, v := range c.noneMatch {
		c.noneMatch[i] = strings.TrimPrefix(v, "W/")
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

func (c conditions) conditional() bool { return c.match != nil || c.noneMatch != nil }

// names reports whether a list names the current version, which is empty if there is none.
func names(list []string, current string) bool {
	return current != "" && (slices.Contains(list, current) || slices.Contains(list, "*"))
}

func (c conditions) check(current string) error {
	switch {
	case (c.match == nil || names(c.match, current)) && !names(c.noneMatch, current):
		return nil
	case current == "":
		return problemf(api.CodeVersionMismatch, "the key holds no fresh value")
	}
	return problemf(api.CodeVersionMismatch, "the key holds version %s", current)
}
