// Package getter takes the place of go-getter in the pinned Task. Task uses it
// only to clone remote Taskfiles, which this project has none of, and its cloud
// SDKs would be most of the download and of the first build.
package getter

import (
	"context"
	"errors"
)

// ClientModeDir is the one mode that Task names.
const ClientModeDir = iota

// Client has the fields that Task sets.
type Client struct {
	Ctx      context.Context
	Src, Dst string
	Mode     int
}

// Get always fails.
func (c *Client) Get() error {
	return errors.New("this build of Task cannot clone Taskfiles; see tools/nogetter")
}
