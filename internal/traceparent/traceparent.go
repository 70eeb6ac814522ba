// Package traceparent carries a W3C trace context as one string.
package traceparent

import (
	"context"

	"go.opentelemetry.io/otel/propagation"
)

// Header names the header that holds it.
const Header = "traceparent"

// Of returns the W3C traceparent of the span in ctx, if any.
func Of(ctx context.Context) string {
	var c carrier
	propagation.TraceContext{}.Inject(ctx, &c)
	return string(c)
}

// With returns ctx with the remote span that a traceparent names.
func With(ctx context.Context, traceparent string) context.Context {
	c := carrier(traceparent)
	return propagation.TraceContext{}.Extract(ctx, &c)
}

type carrier string

func (c *carrier) Keys() []string { return []string{Header} }

func (c *carrier) Get(key string) string {
	if key != Header {
		return ""
	}
	return string(*c)
}

func (c *carrier) Set(key, value string) {
	if key == Header {
		*c = carrier(value)
	}
}
