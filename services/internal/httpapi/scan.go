package httpapi

import (
	"cmp"
	"context"
	"encoding/base64"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/limits"
)

// scanStep is the COUNT of one SCAN.
const scanStep = 128

var globEscaper = strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`, "]", `\]`)

// scan is a listing in progress.
type scan struct {
	filter instance.Filter
	at     instance.Cursor
	// A step can find more than a page has room for. Then the next page takes the
	// step again, and leaves out the keys up to after, provided that the step
	// ends where it did. If not, Redis has rehashed, and keys may come twice.
	after string
	ends  uint64
	done  bool
	// incomplete is set once a step has been.
	incomplete bool
}

func parseScan(query url.Values) (*scan, error) {
	s := &scan{filter: instance.Filter{Glob: "*"}}
	var given []string
	for _, name := range []string{"prefix", "glob", "tag"} {
		if query.Has(name) {
			given = append(given, name)
		}
	}
	var err error
	switch prefix, glob := query.Get("prefix"), query.Get("glob"); {
	case len(given) > 1:
		err = limits.Invalidf("query: give one of prefix, glob and tag, not %s", strings.Join(given, " and "))
	case len(prefix) > limits.MaxKeyBytes || len(glob) > limits.MaxKeyBytes:
		err = limits.Invalidf("%s: it is over the limit of %d bytes", given[0], limits.MaxKeyBytes)
	case strings.Count(glob, "*")-strings.Count(glob, `\*`) > 8:
		// Older versions of Redis match in exponential time, on their only thread.
		err = limits.Invalidf("glob %.40q: the limit is 8 stars", glob)
	case query.Has("tag"):
		s.filter = instance.Filter{Tag: query.Get("tag")}
		err = limits.CheckTag(s.filter.Tag)
	case query.Has("glob"):
		if s.filter.Glob = glob; glob == "" {
			err = limits.Invalidf("glob: it is empty")
		}
	default:
		s.filter.Glob = globEscaper.Replace(prefix) + "*"
	}
	if cursor := query.Get("cursor"); err == nil && cursor != "" {
		err = s.resume(cursor)
	}
	return s, err
}

// cursor is empty at the end. Its checksum ties it to the filter.
func (s *scan) cursor() string {
	if s.done {
		return ""
	}
	place := fmt.Sprintf("%d.%x.%x.%s", s.at.Partition, s.at.Offset, s.ends, base64.RawURLEncoding.EncodeToString([]byte(s.after)))
	return fmt.Sprintf("%s.%08x", place, uint32(xxhash.Sum64String(place+" "+s.filter.Tag+"\x00"+s.filter.Glob)))
}

func (s *scan) resume(cursor string) error {
	// Whatever fails to parse also fails to give the same cursor back.
	if parts := strings.Split(cursor, "."); len(parts) == 5 {
		s.at.Partition, _ = strconv.Atoi(parts[0])
		s.at.Offset, _ = strconv.ParseUint(parts[1], 16, 64)
		s.ends, _ = strconv.ParseUint(parts[2], 16, 64)
		after, _ := base64.RawURLEncoding.DecodeString(parts[3])
		s.after = string(after)
	}
	if s.cursor() != cursor {
		return limits.Invalidf("cursor %.40q: it is not from an answer to the same prefix, glob or tag", cursor)
	}
	return nil
}

// run visits up to limit entries. It stops early after a bounded number of steps,
// or half of the time that is left, so that it can still answer.
func (s *scan) run(ctx context.Context, in *instance.Instance, steps, limit int, visit func(*instance.Listed)) error {
	deadline, _ := ctx.Deadline()
	stop := time.Now().Add(time.Until(deadline) / 2)
	for range steps {
		page, err := in.List(ctx, s.filter, s.at, scanStep)
		if err != nil {
			return err
		}
		found, next := page.Entries, page.Next
		s.incomplete = s.incomplete || page.Incomplete
		slices.SortFunc(found, func(a, b instance.Listed) int { return cmp.Compare(a.Key, b.Key) })
		for i := range found {
			e := &found[i]
			if s.after != "" && s.ends == next.Offset && e.Key <= s.after {
				continue
			}
			if limit == 0 {
				s.after, s.ends = found[i-1].Key, next.Offset
				return nil
			}
			visit(e)
			limit--
		}
		s.at, s.after, s.ends, s.done = next, "", 0, !page.More
		if s.done || limit == 0 || time.Now().After(stop) {
			break
		}
	}
	return nil
}
