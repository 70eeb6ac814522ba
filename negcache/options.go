package negcache

import (
	"cmp"
	"fmt"
	"math"
	"time"
)

const (
	defaultBase       = 10 * time.Second
	defaultFactor     = 3
	defaultMax        = 10 * time.Minute
	defaultMaxEntries = 10_000
)

// Options configures a [Cache]. The zero value gives cooldowns of 10 s, 30 s,
// 90 s, 4.5 min and then 10 min, for up to 10,000 keys.
//
// Callbacks run on a caller's goroutine with no lock held, so they may use the
// Cache. OnEnter and OnHit may run concurrently.
type Options struct {
	// Base is the first cooldown. The default is 10 s, or Max if that is shorter.
	Base time.Duration
	// Factor multiplies each further cooldown. It is at least 1; the default is 3.
	Factor float64
	// Max caps a cooldown, and is also how long a key's count is kept after its
	// cooldown ends. The default is 10 min, or Base if that is longer.
	Max time.Duration
	// MaxEntries bounds the keys remembered. A full Cache forgets the key whose
	// cooldown ends first. The default is 10,000.
	MaxEntries int
	// Now is the clock. The default is time.Now.
	Now func() time.Time

	// OnEnter is called when a key starts a cooldown.
	OnEnter func(key string, e Entry)
	// OnHit is called when Check refuses a key.
	OnHit func(key string, e Entry)
	// OnSize is called after Len changes. Calls never overlap and the last one
	// has the current size; concurrent changes may share a call.
	OnSize func(n int)
}

func (o Options) validate() error {
	switch {
	case o.Base < 0:
		return fmt.Errorf("negcache: Options.Base is %v; it must be positive, or 0 for the default", o.Base)
	case o.Max < 0:
		return fmt.Errorf("negcache: Options.Max is %v; it must be positive, or 0 for the default", o.Max)
	case o.Max != 0 && o.Max < o.Base:
		return fmt.Errorf("negcache: Options.Max is %v; it must be at least Base (%v)", o.Max, o.Base)
	case o.Factor != 0 && o.Factor < 1, math.IsNaN(o.Factor), math.IsInf(o.Factor, 0):
		return fmt.Errorf("negcache: Options.Factor is %v; it must be finite and at least 1, or 0 for the default", o.Factor)
	case o.MaxEntries < 0:
		return fmt.Errorf("negcache: Options.MaxEntries is %d; it must be positive, or 0 for the default", o.MaxEntries)
	}
	return nil
}

func (o Options) withDefaults() Options {
	o.Max = cmp.Or(o.Max, max(defaultMax, o.Base))
	o.Base = cmp.Or(o.Base, min(defaultBase, o.Max))
	o.Factor = cmp.Or(o.Factor, defaultFactor)
	o.MaxEntries = cmp.Or(o.MaxEntries, defaultMaxEntries)
	if o.Now == nil {
		o.Now = time.Now
	}
	return o
}

// cooldown returns the length of the cooldown after count consecutive failures.
func (o *Options) cooldown(count int) time.Duration {
	// Compare as floats: a long run of failures overflows a Duration.
	d := float64(o.Base) * math.Pow(o.Factor, float64(count-1))
	if d >= float64(o.Max) {
		return o.Max
	}
	return time.Duration(d)
}
