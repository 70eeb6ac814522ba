// Package fingerprint hashes the shape of a value's type, so that an entry
// written before a deploy changed the type is a miss and not a half-zeroed value.
//
// A needless change of fingerprint costs a reload and a missed one serves wrong
// data, so in doubt it changes.
package fingerprint

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"reflect"
	"strings"
)

// Described begins the name of a codec whose name describes the values in full,
// so that their Go type does not count.
const Described = "knell.described/"

// Of returns the fingerprint of t as stored by the named codec. It is never 0,
// and is the same in every build and process.
//
// It changes with the codec and the revision, and when a field at any depth is
// added, removed, moved, renamed or retyped, or its json or msgpack tag changes.
// It ignores the names of types and packages, except that of an embedded type
// which the encoding may use as a key.
//
// The codecs "json" and "msgpack" cannot see unexported fields, so those count
// only within a type that has its own marshaler. Under any other codec they
// count everywhere, and so does the whole of each struct tag.
//
// It cannot see a change in a marshaler's code, or in what an interface holds.
func Of(t reflect.Type, codecName, revision string) uint64 {
	if strings.HasPrefix(codecName, Described) {
		t = nil
	}
	g := graph{view: viewOf(codecName), index: map[site]int{}}
	g.add(site{t: t, private: g.view.tag == ""})

	text := fmt.Appendf(nil, "%q", codecName)
	classes := g.classes()
	written := map[int]bool{}
	for i, n := range g.nodes {
		if !written[classes[i]] {
			written[classes[i]] = true
			text = append(text, n.signature(classes)...)
		}
	}
	if revision != "" {
		text = fmt.Appendf(text, "\nrevision %q", revision)
	}
	sum := sha256.Sum256(text)
	return max(binary.BigEndian.Uint64(sum[:]), 1)
}

// site is a type, and whether the encoding may see its unexported fields there.
type site struct {
	t       reflect.Type
	private bool
}

// node describes one type without naming it.
type node struct {
	label    string
	children []int
}

func (n node) signature(classes []int) string {
	text := fmt.Appendf(nil, "%q", n.label)
	for _, child := range n.children {
		text = fmt.Appendf(text, " %d", classes[child])
	}
	return string(text)
}

// graph holds the types reachable from the root, in depth-first order.
type graph struct {
	view  view
	nodes []node
	index map[site]int
}

func (g *graph) add(s site) int {
	if i, ok := g.index[s]; ok {
		return i
	}
	i := len(g.nodes)
	g.index[s] = i
	label, parts := g.view.describe(s)
	g.nodes = append(g.nodes, node{label: label})
	for _, part := range parts {
		child := g.add(part)
		g.nodes[i].children = append(g.nodes[i].children, child)
	}
	return i
}

// classes numbers the nodes so that two share a number exactly when they have
// the same shape. Otherwise giving one of two string fields a named type would
// change the graph. It splits classes until none splits, which ends on
// recursive types too, and numbers them in order of first appearance.
func (g *graph) classes() []int {
	classes, count := make([]int, len(g.nodes)), 0
	for {
		next, numbers := make([]int, len(g.nodes)), map[string]int{}
		for i, n := range g.nodes {
			sig := n.signature(classes)
			if _, ok := numbers[sig]; !ok {
				numbers[sig] = len(numbers)
			}
			next[i] = numbers[sig]
		}
		if len(numbers) == count {
			return next
		}
		classes, count = next, len(numbers)
	}
}
