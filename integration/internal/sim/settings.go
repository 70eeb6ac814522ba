package sim

import (
	"time"

	"github.com/knell/knell/internal/control"
)

// Interval is [control.Config.Interval] for the world's instances.
func (w *World) Interval() time.Duration { return (&control.Config{Settings: w.Settings}).Interval() }

// Grace is [control.Config.Grace] for the world's instances.
func (w *World) Grace() time.Duration { return (&control.Config{Settings: w.Settings}).Grace() }
