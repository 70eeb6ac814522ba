// Package bus carries invalidations over NATS JetStream. It links no cache and
// no Redis client.
//
// A [Publisher] invalidates from a program that has only a NATS connection. A
// [Subscriber] tells a program with a cache of its own what to drop, and when it
// may have missed something. The rest is the subjects and messages themselves.
//
// One stream per namespace holds requests, which anyone may publish, and events,
// which instances publish once Redis has committed them. docs/protocol.md has
// the formats, for programs in other languages.
package bus
