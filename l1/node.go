package l1

import (
	"strings"
	"sync/atomic"
	"unsafe"
)

// node is all of an entry but its value. What a read needs comes last, next to the value.
type node struct {
	// The store's lock guards these.
	older, newer *node
	bytes        int64
	// earlier is how the key last left, if the history knew.
	earlier departure
	inMain  bool

	hash uint32
	use  atomic.Uint32
	key  string
}

// entry is one allocation, so that a hit follows one pointer.
type entry[V any] struct {
	node
	value V
}

// valueOf is sound because each node of a Store[V] starts an entry[V].
func valueOf[V any](n *node) *V {
	if n == nil {
		return nil
	}
	return &(*entry[V])(unsafe.Pointer(n)).value
}

// newEntry copies the key, into the same allocation if it is short.
func newEntry[V any](key string) *entry[V] {
	switch {
	case len(key) <= 16:
		return withKey[V, [16]byte](key)
	case len(key) <= 48:
		return withKey[V, [48]byte](key)
	}
	return &entry[V]{node: node{key: strings.Clone(key)}}
}

func withKey[V any, Room [16]byte | [48]byte](key string) *entry[V] {
	both := new(struct {
		room Room
		entry[V]
	})
	text := unsafe.Slice(&both.room[0], len(key))
	copy(text, key)
	both.key = unsafe.String(&both.room[0], len(key))
	return &both.entry
}

// queue is a list of nodes in the order in which they were pushed.
type queue struct {
	oldest, newest *node
	len            int
	bytes          int64
}

func (q *queue) push(n *node) { q.insert(n, q.newest, nil) }

func (q *queue) insert(n, older, newer *node) {
	n.older, n.newer = older, newer
	*q.after(older), *q.before(newer) = n, n
	q.len, q.bytes = q.len+1, q.bytes+n.bytes
}

func (q *queue) remove(n *node) {
	*q.after(n.older), *q.before(n.newer) = n.newer, n.older
	// A reader may keep the node, which must not keep others.
	n.older, n.newer = nil, nil
	q.len, q.bytes = q.len-1, q.bytes-n.bytes
}

func (q *queue) after(n *node) **node {
	if n == nil {
		return &q.oldest
	}
	return &n.newer
}

func (q *queue) before(n *node) **node {
	if n == nil {
		return &q.newest
	}
	return &n.older
}

func (q *queue) requeue(n *node) {
	q.remove(n)
	q.push(n)
}
