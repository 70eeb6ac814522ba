// Package bus carries invalidations over NATS JetStream. One stream per
// namespace holds requests, which anyone may publish, and events, which
// instances publish once Redis has committed them. docs/protocol.md has the
// subjects and messages.
package bus

// Subjects names the subjects of a namespace. Those that start with "_knell"
// are not stored.
type Subjects string

// Requests is where anyone asks for an invalidation.
func (ns Subjects) Requests() string { return "knell." + string(ns) + ".invalidate" }

// Events is where instances publish what Redis has committed.
func (ns Subjects) Events() string { return "knell." + string(ns) + ".event" }

// Presence is where instances report on themselves.
func (ns Subjects) Presence() string { return ns.live("presence") }

// Stream is the name of the stream, if knell makes it.
func (ns Subjects) Stream() string { return "KNELL_" + string(ns) }

// Committer is the name of the durable consumer that instances share.
func (ns Subjects) Committer() string { return "knell-commit-" + string(ns) }

func (ns Subjects) live(rest string) string { return "_knell." + string(ns) + "." + rest }

// stored and feed are the source and destination of the stream's RePublish.
func (ns Subjects) stored() string { return "knell." + string(ns) + ".>" }
func (ns Subjects) feed() string   { return ns.live("feed.>") }

func (ns Subjects) acks(instance string) string    { return ns.live("ack." + instance) }
func (ns Subjects) markers(instance string) string { return ns.live("marker." + instance) }
