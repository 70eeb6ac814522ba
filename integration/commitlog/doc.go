// Package commitlog runs the checker with PostgreSQL as its source. Writers never
// call knell, and follower processes do all the invalidating while things fail.
// See docs/verification.md.
package commitlog
