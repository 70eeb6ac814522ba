package engine

import (
	"context"
	"time"

	"github.com/knell/knell/negcache"
)

// cooldowns is a cache's record of failures. It changes under the guard's
// lock, where users' callbacks must not run, so those are called from outside.
type cooldowns struct {
	*negcache.Cache
	now     func() time.Time
	onSize  func(int)
	resized chan struct{}
}

func (c *cooldowns) init(opts negcache.Options) (err error) {
	if c.now, c.onSize = opts.Now, opts.OnSize; c.now == nil {
		c.now = time.Now
	}
	if opts.OnEnter = nil; c.onSize != nil {
		c.resized = make(chan struct{}, 1)
		opts.OnSize = func(int) {
			select {
			case c.resized <- struct{}{}:
			default:
			}
		}
	}
	c.Cache, err = negcache.New(opts)
	return err
}

// report passes changes of size on until ctx ends.
func (c *cooldowns) report(ctx context.Context) {
	for {
		select {
		case <-c.resized:
			c.onSize(c.Len())
		case <-ctx.Done():
			return
		}
	}
}

// running reports whether a key is cooling down, without counting that as a hit.
func (c *cooldowns) running(id string) bool {
	e, ok := c.Lookup(id)
	return ok && c.now().Before(e.RetryAt)
}
