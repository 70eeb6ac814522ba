package bus

import (
	"context"

	"go.opentelemetry.io/otel/propagation"
)

const traceHeader = "traceparent"

// TraceOf returns the W3C traceparent of the span in ctx, if any.
func TraceOf(ctx context.Context) string {
	var c traceCarrier
	propagation.TraceContext{}.Inject(ctx, &c)
	return string(c)
}

// WithTrace returns ctx with the remote span that a traceparent names.
func WithTrace(ctx context.Context, traceparent string) context.Context {
	c := traceCarrier(traceparent)
	return propagation.TraceContext{}.Extract(ctx, &c)
}

type traceCarrier string

func (c *traceCarrier) Keys() []string { return []string{traceHeader} }

func (c *traceCarrier) Get(key string) string {
	if key != traceHeader {
		return ""
	}
	return string(*c)
}

func (c *traceCarrier) Set(key, value string) {
	if key == traceHeader {
		*c = traceCarrier(value)
	}
}
