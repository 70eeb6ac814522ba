package httpapi

import (
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/services/internal/store"
)

// maxTagsHeader keeps an answer's headers within what proxies and clients take.
const maxTagsHeader = 3 << 10

// header returns all of a header's lines as one list, or nil if it was not sent.
func header(h http.Header, name string) *string {
	if values := h.Values(name); len(values) > 0 {
		return new(strings.Join(values, ","))
	}
	return nil
}

// checkHeaders refuses a Knell- header that would be ignored. An entry put with
// Knell-Tag for Knell-Tags would survive the purge of its tag.
func checkHeaders(h http.Header, known ...string) error {
	for name := range h {
		ours := strings.HasPrefix(name, "Knell-") || strings.HasPrefix(name, "X-Knell-") || strings.HasPrefix(name, "Knell_")
		switch {
		case !ours || slices.ContainsFunc(known, func(k string) bool { return strings.EqualFold(k, name) }):
		case len(known) == 0:
			return limits.Invalidf("header %.40s: this request takes no Knell- header", name)
		default:
			return limits.Invalidf("header %.40s: the headers are %s", name, strings.Join(known, ", "))
		}
	}
	return nil
}

func parseTags(list string) (tags []string, err error) {
	for item := range strings.SplitSeq(list, ",") {
		if item = strings.Trim(item, " \t"); item == "" {
			continue
		}
		// A JSON or Python list would make tags that no purge names.
		if strings.Contains(item, `"`) || strings.HasPrefix(item, "['") {
			return nil, limits.Invalidf("%s %.40q: list tags without quotes, as in brand:7,sale; write a quote in a tag as %%22 or %%27", api.HeaderTags, item)
		}
		tag, err := url.PathUnescape(item)
		if err != nil {
			return nil, limits.Invalidf("%s %.40q: tags are percent-encoded; write a %% as %%25", api.HeaderTags, item)
		}
		tags = append(tags, tag)
	}
	return tags, nil
}

func formatTags(tags []string) string {
	escaped := make([]string, len(tags))
	for i, tag := range tags {
		escaped[i] = url.PathEscape(tag)
	}
	return strings.Join(escaped, ",")
}

// parseTTL leaves the range to [store.Draft.Check].
func parseTTL(text string) (time.Duration, error) {
	if seconds, err := strconv.ParseFloat(text, 64); err == nil && !math.IsNaN(seconds) {
		return time.Duration(min(max(seconds, 0), 2*store.MaxTTL.Seconds()) * float64(time.Second)), nil
	}
	ttl, err := time.ParseDuration(text)
	if err != nil {
		return 0, limits.Invalidf("%s %.40q: want seconds, or a duration such as 500ms, 10m or 24h", api.HeaderTTL, text)
	}
	return ttl, nil
}

func setEntryHeaders(h http.Header, e *api.Entry) {
	h.Set("ETag", `"`+e.Version+`"`)
	h.Set(api.HeaderTTL, strconv.FormatInt((e.TTLMillis+999)/1000, 10))
	if tags := formatTags(e.Tags); len(tags) > maxTagsHeader {
		h.Set(api.HeaderTagsOmitted, strconv.Itoa(len(e.Tags)))
	} else if tags != "" {
		h.Set(api.HeaderTags, tags)
	}
	if e.Stale {
		h.Set(api.HeaderStale, "true")
	}
}
