package purge

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"github.com/knell/knell/cmd/knell/internal/plain"
	"github.com/knell/knell/internal/limits"
)

// Syntax says what a list holds.
type Syntax struct {
	// Tags is set for a list of tags, and clear for one of keys.
	Tags bool
	// Prefix goes before each name, as "product:" does before an id.
	Prefix string
}

func (s Syntax) noun() string {
	if s.Tags {
		return "tag"
	}
	return "key"
}

var (
	// A spreadsheet also writes numbers as 1,234 or 1.2E+11.
	bareNumber = regexp.MustCompile(`^[-+]?\d[\d.,]*([eE][-+]?\d+)?$`)
	jsonStart  = regexp.MustCompile(`^(\{\s*("[^"]*"\s*:.*)?|\[\s*(["{].*)?|\[[\d\s,]*\]|\{\s*\})$`)
)

// Name reads one name, given as it is or as a JSON string. It refuses what
// would most likely purge nothing; quoting a name overrides that.
func (s Syntax) Name(text string) (string, error) {
	name, err := plain.ParseName(text)
	if err != nil {
		return "", err
	}
	if quoted := name != text; !quoted {
		switch {
		case strings.ContainsFunc(text, unicode.IsControl):
			return "", fmt.Errorf("%.60s has a tab or another control character: give one %s alone, as a JSON string if it really has one", plain.Line(text), s.noun())
		case jsonStart.MatchString(text):
			return "", fmt.Errorf("%.60s looks like JSON: give plain %ss, such as from jq -r '.%[2]ss[]'", plain.Line(text), s.noun())
		case !s.Tags && s.Prefix == "" && bareNumber.MatchString(text):
			return "", fmt.Errorf(`%.60s is a bare number, and a key is <cache>:<id>: add --id-prefix product: or, if it is the whole key, double quotes`, text)
		}
	}
	if name == "" {
		return "", errors.New("the " + s.noun() + " is empty")
	}
	if name = s.Prefix + name; s.Tags {
		return name, limits.CheckTag(name)
	}
	return name, limits.CheckKey(name)
}

// line returns the names that a line of a list can mean: none if it is blank.
// Spaces around a name, and the empty columns of a spreadsheet after it, may be
// part of it or not. Invalidating too much is safe, so then it means both.
func (s Syntax) line(text string) ([]string, error) {
	trimmed := strings.TrimRightFunc(strings.TrimLeftFunc(text, isPadding), func(r rune) bool { return isPadding(r) || r == ',' || r == ';' })
	if trimmed == "" {
		return nil, nil
	}
	name, err := s.Name(trimmed)
	if err != nil {
		return nil, err
	}
	if trimmed != text && trimmed[0] != '"' {
		// Padding that makes no valid name cannot be part of one.
		if padded, err := s.Name(plain.Quote(text)); err == nil {
			return []string{name, padded}, nil
		}
	}
	return []string{name}, nil
}

// isPadding also takes the invisible marks that come with text pasted from a page.
func isPadding(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) }

// Doubt counts the names that were invalidated, but may not be what was meant.
type Doubt struct {
	// Reason completes "names that ...".
	Reason string `json:"reason"`
	Count  int    `json:"count"`
	// Line and Name are those of the first. Line is zero for an argument.
	Line int    `json:"line,omitempty"`
	Name string `json:"name"`
}

// doubts returns the reasons to doubt what a line or an argument meant.
func (s Syntax) doubts(names []string, quoted bool) (reasons []string) {
	if len(names) > 1 {
		reasons = append(reasons, "have spaces around them or a separator at the end, and were invalidated both with and without")
	}
	if !s.Tags && !strings.Contains(names[0], ":") {
		reasons = append(reasons, "have no <cache>: prefix, so they match no entry of a Go cache")
	}
	if s.Prefix != "" && strings.HasPrefix(names[0], s.Prefix+s.Prefix) {
		reasons = append(reasons, "already had the prefix, and now have it twice")
	}
	if !quoted && strings.ContainsAny(names[0], ",;") {
		reasons = append(reasons, "have a comma or a semicolon, and were taken whole, not as columns")
	}
	if !quoted && strings.HasSuffix(names[0], "*") {
		reasons = append(reasons, "end in *, which is an ordinary character and not a wildcard")
	}
	return reasons
}
