package redismodel

import (
	"slices"
	"sort"
)

type member struct {
	score float64
	name  string
}

func (m member) before(o member) bool {
	return m.score < o.score || m.score == o.score && m.name < o.name
}

const maxBlock = 128

// ranking holds members in order. It is split into blocks, none of them empty,
// so that a change anywhere moves few members.
type ranking struct{ blocks [][]member }

func (r *ranking) clone() ranking {
	blocks := make([][]member, len(r.blocks))
	for i, block := range r.blocks {
		blocks[i] = slices.Clone(block)
	}
	return ranking{blocks}
}

// search returns the place of the first member that is reached, or the end of
// the last block. There must be a block.
func (r *ranking) search(reached func(member) bool) (block, offset int) {
	block = sort.Search(len(r.blocks)-1, func(i int) bool { return reached(r.blocks[i][len(r.blocks[i])-1]) })
	members := r.blocks[block]
	return block, sort.Search(len(members), func(i int) bool { return reached(members[i]) })
}

func (r *ranking) insert(m member) {
	if len(r.blocks) == 0 {
		r.blocks = append(r.blocks, []member{m})
		return
	}
	b, i := r.search(m.before)
	block := slices.Insert(r.blocks[b], i, m)
	if r.blocks[b] = block; len(block) == maxBlock {
		upper := append(make([]member, 0, maxBlock), block[maxBlock/2:]...)
		r.blocks[b] = block[:maxBlock/2]
		r.blocks = slices.Insert(r.blocks, b+1, upper)
	}
}

// remove takes out a member that the ranking holds.
func (r *ranking) remove(m member) {
	b, i := r.search(func(o member) bool { return !o.before(m) })
	if r.blocks[b] = slices.Delete(r.blocks[b], i, i+1); len(r.blocks[b]) == 0 {
		r.blocks = slices.Delete(r.blocks, b, b+1)
	}
}

// rank returns how many members come before the first that is reached.
func (r *ranking) rank(reached func(member) bool) int {
	b, n := r.search(reached)
	for _, block := range r.blocks[:b] {
		n += len(block)
	}
	return n
}

// slice returns a copy of n members, from a rank on.
func (r *ranking) slice(rank, n int) []member {
	members := make([]member, 0, n)
	for b := 0; len(members) < n; b++ {
		block := r.blocks[b]
		if rank < len(block) {
			members = append(members, block[rank:min(len(block), rank+n-len(members))]...)
		}
		rank = max(rank-len(block), 0)
	}
	return members
}
