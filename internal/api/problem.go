package api

// Problem is an error in the form of RFC 9457.
type Problem struct {
	// Type is "urn:knell:problem:" followed by Code.
	Type   string `json:"type"`
	Title  string `json:"title"`
	Status int    `json:"status"`
	Detail string `json:"detail"`
	Code   Code   `json:"code"`
}

// Error returns the detail, which names the cause.
func (p *Problem) Error() string { return p.Detail }

// Code names a kind of [Problem].
type Code string

// The kinds of problem, with their HTTP statuses.
const (
	CodeInvalid          Code = "invalid"            // 400
	CodeUnauthenticated  Code = "unauthenticated"    // 401
	CodeForbidden        Code = "forbidden"          // 403: the token lacks a scope
	CodeCrossOrigin      Code = "cross-origin"       // 403
	CodeUnknownHost      Code = "unknown-host"       // 403
	CodeNamespaceRefused Code = "namespace-refused"  // 403: not allowed, or over the count
	CodeNoRoute          Code = "no-route"           // 404
	CodeNoNamespace      Code = "no-namespace"       // 404
	CodeMiss             Code = "miss"               // 404
	CodeAbsent           Code = "absent"             // 404: a Go cache found no such key at its source
	CodeMethod           Code = "method-not-allowed" // 405
	CodeVersionMismatch  Code = "version-mismatch"   // 412
	CodeFillRefused      Code = "fill-refused"       // 412
	CodeFillOutrun       Code = "fill-outrun"        // 412
	CodeTooLarge         Code = "too-large"          // 413
	CodeEncoding         Code = "content-encoding"   // 415
	CodeBusy             Code = "busy"               // 429
	CodeUnavailable      Code = "unavailable"        // 503
	CodeTimeout          Code = "timeout"            // 503
	CodeDraining         Code = "draining"           // 503
	CodeNoRoom           Code = "no-room"            // 507: Redis is out of memory
)
