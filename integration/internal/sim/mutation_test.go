package sim

import (
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

var mutate = flag.Bool("mutate", false, "build the simulator with each mutation, and expect it to fail")

// mutation takes one mechanism out of the product.
type mutation struct {
	name string
	// breaks are the promises that rest on it.
	breaks         []int
	file, old, new string
}

var (
	stale    = []int{1, 3, 4}
	aged     = []int{5}
	needless = []int{6}
	followed = []int{8}
)

var mutations = []mutation{
	{"guard 1", stale, "tagindex/stamp.go", "case s.Epoch != epoch || s.Born > seq:", "case s.Born > seq:"},
	{"guard 2", stale, "internal/keyspace/lua/head.lua", "if newest > seq then return 'refused' end", ""},
	{"guard 3", stale, "internal/keyspace/lua/head.lua", "if seq < floor then return 'late' end", ""},
	{"guard 4", stale, "coherence/guard.go", "if g.closed || g.parts[partition].memory.judge(key, tags, b) != Valid {", "if g.closed {"},
	{"guard 5", stale, "coherence/guard.go", "return b.Tick > tick || (", "return true || ("},
	{"guard 6", stale, "coherence/lease.go", "return now < v.leases[partition].L1", "return !v.closed"},
	{"guard 7", stale, "internal/control/renewal.go", "m.leaseFromHead(p, r.askedAt)", "m.leaseFromHead(p, m.now)"},
	{"guard 8", stale, "coherence/lease.go", "view := g.view.Load()\n\treturn view, read()", "found := read()\n\treturn g.view.Load(), found"},

	{"progress has a time", stale, "internal/control/progress.go", "case done.Time == 0 || f.timeless:", "case same:\n\t\treturn true\n\tcase done.Time == 0:"},
	{"a rewind is noticed", stale, "internal/control/stream.go", "stored == s.anchor.time || (", "true || ("},
	{"a lost request is queued again", stale, "internal/control/progress.go", "m.makeUnconditional(p, lostRequest,", "m.makeUnconditional(p, unconditional,"},
	{"a Set conflicts from its start", stale, "l2/set.go", "at < start.earliest {", "true {"},
	{"a load holds the guard's memory", needless, "coherence/memory.go", "held := oldest.holds.Load() > 0", "held := false"},
	{"a fill's ticket advances", needless, "coherence/guard.go", "k.Seq = p.complete", ""},
	{"invalidations share a commit", needless, "internal/control/invalidate.go", "names < (maxPipeline-1)*scriptNames;", "names == 0;"},
	{"a key has two loads at most", needless, "internal/loads/fetch.go", "maxRunning = 2", "maxRunning = 3"},
	{"a sender has time to finish", needless, "internal/control/invalidate.go", "return 2*m.cfg.Interval() + 4*m.redisTrip.usual", "return m.cfg.Interval() / 4"},

	{"a confirmed head has not moved", []int{3, 6}, "internal/keyspace/idle.go", "head := ParseHead(was.Partition, reads[i].Val())", "head := was"},

	{"a pin checks the tombstones", stale, "internal/keyspace/lua/pin.lua", "if refusal then return { refusal, '0' } end", ""},
	{"an input is guarded from where it was known good", stale, "integration/internal/sim/inputs.go", "derivation := keyspace.Derivation{",
		"for _, own := range claims {\nfor i := range own {\nif own[i].Epoch == d.claim.Epoch {\nown[i].Seq = max(own[i].Seq, d.claim.Seq)\n}}}\nderivation := keyspace.Derivation{"},
	{"an input is known good only up to a gap", stale, "coherence/guard.go", "p.epoch, p.complete}", "p.epoch, p.highest}"},
	{"inputs need their leases", stale, "internal/derived/set.go", "return s == nil || s.leased(now)", "return true"},
	{"inputs of inputs count", stale, "internal/derived/collect.go", "inner != nil {", "false {"},
	{"an input's tags count", stale, "internal/derived/collect.go", "Tags: in.Tags, ", ""},
	{"an input's cache counts", stale, "internal/derived/collect.go", "Caches: []string{cache}", "Caches: []string{cache}[:0]"},
	{"a new link asks the guard", stale, "internal/derived/collect.go", "c.noteVerdict(home.table.Guard.JudgeNames(home.index, names, basis))", ""},
	{"a Clear reaches inputs", stale, "internal/derived/table.go", "eachName(c, invalidate); c.All {", "eachName(c, invalidate); false {"},
	{"pending invalidations of inputs count", stale, "internal/control/pending.go", `return n.Affects("", names.Tags, done) ||`, "return false &&"},
	{"an invalidation removes the key's stamp", stale, "l2/lua/invalidate.lua", "stamping and #KEYS - 1 or ", ""},
	{"a Set removes the key's stamp", stale, "l2/lua/set.lua", "'UNLINK', ENTRY, KEY_STAMP", "'UNLINK', ENTRY"},
	{"Expire marks the key's stamp", stale, "l2/lua/invalidate.lua", "for i = first_key_stamp, last do expire_stamp(KEYS[i]) end", ""},
	{"an entry ages with its inputs", aged, "internal/derived/collect.go", "s.fresh = min(s.fresh,", "s.fresh = min(s.fresh, coherence.Forever/2)\n_ = min(s.fresh,"},
	{"a commit extends the stamped run", needless, "l2/lua/commit.lua", "stamped_record(h, stamping)", "stamped_record(h, int(h.seq))"},

	{"a bound lapses", followed, "internal/follow/follow.go", "return asOf.Add(b.MaxLag - b.MaxLag/100)", "return coherence.Forever"},
	{"inputs need their bounds", followed, "internal/derived/set.go", "(b.table == s.table && !b.Holds(now))", "false"},
	{"a proof from Redis waits for the heads", followed, "internal/control/sources.go", "return !p.renewedSince(pr.serial) })", "return false })"},
	{"a proof from NATS waits for the stream", followed, "internal/control/sources.go", "return !byHead && (", "return false && !byHead && ("},
	{"a proof is as old as Redis says", followed, "internal/control/sources.go", "clock.askedAt.Add(time.UnixMicro(in.Proof.Time).Sub(clock.reading))", "m.now"},
	{"a proof is as old as the follower says", followed, "internal/control/sources.go", "s.nats.askedAt.Add(in.After)", "s.nats.askedAt"},
	{"Redis gets a proof after the invalidations", followed, "internal/control/proofs.go", "len(list.items) > 0 && list.firstSerial < pr.serial", "false"},
	{"the stream gets a proof after the invalidations", followed, "internal/control/proofs.go", "take(m.streamHasAll)", "take(func(proof) bool { return true })"},
	{"SyncSource waits for a later proof", followed, "internal/control/sources.go", "case s.asOf > c.at:", "case s.asOf > 0:"},
	{"proofs come over NATS too", []int{3, 8}, "internal/control/proofs.go", "case s.inStream != 0:", "case false:"},
	{"a late proof brings the renewal forward", []int{6, 8}, "internal/control/sources.go", "\tm.hasten(s)\n", ""},
}

// apply returns the file's path, and its text with the mutation.
func (m mutation) apply(t *testing.T) (path, text string) {
	t.Helper()
	path = must(filepath.Abs(filepath.Join("../../..", m.file)))
	source := string(must(os.ReadFile(path)))
	if n := strings.Count(source, m.old); n != 1 {
		t.Fatalf("%s: %s has %q %d times, want once", m.name, m.file, m.old, n)
	}
	return path, strings.Replace(source, m.old, m.new, 1)
}

func TestMutationsFitTheCode(t *testing.T) {
	for _, m := range mutations {
		m.apply(t)
	}
}

// mutationSeeds are as many as the long run has. A run stops at the first that fails.
const mutationSeeds = 2500

func TestMutationsAreFound(t *testing.T) {
	if !*mutate {
		t.Skip("builds the simulator once for each; run ./task mutate")
	}
	verdict := regexp.MustCompile(`seed \d+ breaks promise (\d).*`)
	for _, m := range mutations {
		t.Run(m.name, func(t *testing.T) {
			path, text := m.apply(t)
			mutant, overlay := filepath.Join(t.TempDir(), "mutant"), filepath.Join(t.TempDir(), "overlay.json")
			replace := must(json.Marshal(map[string]map[string]string{"Replace": {path: mutant}}))
			for name, data := range map[string][]byte{mutant: []byte(text), overlay: replace} {
				if err := os.WriteFile(name, data, 0o600); err != nil {
					t.Fatal(err)
				}
			}
			worlds := "^TestFleetsKeepThePromises$"
			if slices.Contains(m.breaks, 8) {
				worlds = "^TestFollowed"
			}
			out, err := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-count=1", "-failfast", "-overlay", overlay, "-run", worlds, "-seeds", strconv.Itoa(mutationSeeds)).CombinedOutput()
			found := verdict.FindSubmatch(out)
			if err == nil || found == nil {
				t.Fatalf("no promise was broken in %d seeds:\n%s", mutationSeeds, out)
			}
			if t.Logf("%s", found[0]); !slices.Contains(m.breaks, must(strconv.Atoi(string(found[1])))) {
				t.Errorf("want one of the promises %v broken", m.breaks)
			}
		})
	}
}
