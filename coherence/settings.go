package coherence

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/knell/knell/internal/limits"
)

// ErrSettings reports that a namespace was set up with other settings.
var ErrSettings = errors.New("settings differ from the namespace's")

// Settings are what all instances of a namespace must agree on.
type Settings struct {
	Partitions   int
	MaxStaleness time.Duration
	Strict       bool
}

// MaxPartitions is the most that a namespace can have.
const MaxPartitions = 1024

const (
	minMaxStaleness = 10 * time.Millisecond
	maxMaxStaleness = 24 * time.Hour
)

// Validate names the first setting that is out of range.
func (s Settings) Validate() error {
	if s.Partitions < 1 || s.Partitions > MaxPartitions {
		return limits.Invalidf("Partitions %d: the range is 1 to %d", s.Partitions, MaxPartitions)
	}
	if s.MaxStaleness < minMaxStaleness || s.MaxStaleness > maxMaxStaleness {
		return limits.Invalidf("MaxStaleness %v: the range is %v to %v", s.MaxStaleness, minMaxStaleness, maxMaxStaleness)
	}
	return nil
}

// String returns the form that is recorded, such as "1/1s/bounded".
func (s Settings) String() string {
	mode := "bounded"
	if s.Strict {
		mode = "strict"
	}
	return fmt.Sprintf("%d/%v/%s", s.Partitions, s.MaxStaleness, mode)
}

// ParseSettings is the inverse of [Settings.String].
func ParseSettings(text string) (Settings, error) {
	parts := strings.Split(text, "/")
	if len(parts) == 3 && (parts[2] == "strict" || parts[2] == "bounded") {
		n, badCount := strconv.Atoi(parts[0])
		d, badBound := time.ParseDuration(parts[1])
		if badCount == nil && badBound == nil {
			s := Settings{Partitions: n, MaxStaleness: d, Strict: parts[2] == "strict"}
			return s, s.Validate()
		}
	}
	return Settings{}, fmt.Errorf("%w: cannot read %.60q", ErrSettings, text)
}

// Agree returns an [ErrSettings] that names each difference from the recorded
// settings, or nil if there is none.
func (s Settings) Agree(recorded string) error {
	r, err := ParseSettings(recorded)
	if err != nil || r == s {
		return err
	}
	var diffs []string
	if r.Partitions != s.Partitions {
		diffs = append(diffs, fmt.Sprintf("Partitions is %d, recorded as %d", s.Partitions, r.Partitions))
	}
	if r.MaxStaleness != s.MaxStaleness {
		diffs = append(diffs, fmt.Sprintf("MaxStaleness is %v, recorded as %v", s.MaxStaleness, r.MaxStaleness))
	}
	if r.Strict != s.Strict {
		diffs = append(diffs, fmt.Sprintf("Strict is %t, recorded as %t", s.Strict, r.Strict))
	}
	return fmt.Errorf("%w: %s", ErrSettings, strings.Join(diffs, "; "))
}
