package l1

import (
	"sync/atomic"
	"unsafe"
)

// node is all of an entry but its value. What a read needs comes last, next to the value.
type node struct {
	// The store's lock guards these.
	older, newer *node
	bytes        int64
	// earlier is how the key last left if the history knew, or inMain.
	earlier departure
	hash    uint32

	// A key is in shortKey if it fits, which spares a read a cache miss.
	longKey  *byte
	keyLen   uint32
	use      atomic.Uint32
	shortKey [maxShortKey]byte
}

// inMain is no departure, and marks a node that has left the window.
const inMain = ^departure(0)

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
