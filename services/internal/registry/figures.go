package registry

import (
	"errors"
	"time"

	"go.opentelemetry.io/otel/attribute"

	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/presence"
)

var figures = []instance.Figure[Namespace]{
	{Name: "knell.service.hits", Help: "Reads of entries that L2 answered.", Read: func(ns *Namespace) int64 { return ns.Hits.Load() }},
	{Name: "knell.service.misses", Help: "Reads of entries that missed.", Read: func(ns *Namespace) int64 { return ns.Misses.Load() }},
}

// observe gives the meter the figures of the open namespaces, and of their instances' followers.
func (r *Registry) observe() error {
	_, err := instance.Observe(r.cfg.Meter, figures, func(report func(*Namespace, ...attribute.KeyValue)) {
		for _, ns := range r.All() {
			report(ns, ns.Instance.Label())
		}
	})
	_, followersErr := instance.ObserveFollowers(r.cfg.Meter, func(report instance.FollowerReport) {
		for _, ns := range r.All() {
			ns.Roster.Followers(time.Now(), func(id string, f *presence.Follower) {
				report(f, ns.Instance.Label(), attribute.String("knell.instance", id))
			})
		}
	})
	return errors.Join(err, followersErr)
}
