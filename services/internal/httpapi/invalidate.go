package httpapi

import (
	"net/http"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/services/internal/access"
	"github.com/knell/knell/services/internal/store"
)

// postInvalidate ignores the content type, which curl -d and many others get wrong.
func (s *Server) postInvalidate(c *call) error {
	body, err := c.body("request", bus.MaxRequestBytes)
	if err != nil {
		return err
	}
	request, err := bus.ParseRequest(body)
	if err != nil {
		return err
	}
	if store.Clears(request) {
		if err := c.grants.Require(c.namespace, access.Admin); err != nil {
			return err
		}
	}
	out, err := s.Namespaces.Invalidate(c.ctx, c.namespace, request)
	if err != nil {
		return err
	}
	return writeJSON(c, invalidationStatus(out.Status), out)
}

func invalidationStatus(o api.Outcome) int {
	if o == api.Queued {
		return http.StatusAccepted
	}
	return http.StatusOK
}
