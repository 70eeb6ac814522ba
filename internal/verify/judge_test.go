package verify

import (
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

const (
	sender, other = 1, 2
	// someKey is present in versions 0 to 6, and absent in version 7.
	someKey = 9
)

var errFailed = errors.New("failed")

// court drives a source by hand, on synctest's clock.
type court struct {
	*Source
	t *testing.T
}

func inCourt(t *testing.T, strict bool, test func(c court)) {
	synctest.Test(t, func(t *testing.T) {
		s, err := NewSource(Spec{Keys: 32, Strict: strict, MaxStaleness: time.Second})
		if err != nil {
			t.Fatal(err)
		}
		test(court{s, t})
	})
}

func (c court) write(subject int, op Op, result error) {
	c.t.Helper()
	w, ok := c.begin(subject, op, sender)
	if !ok {
		c.t.Fatal("the subject is busy")
	}
	c.end(w, result)
	time.Sleep(time.Nanosecond)
}

func (c court) want(breach Breach, r reading) {
	c.t.Helper()
	if r.key == 0 {
		r.key = someKey
	}
	if r.began == 0 {
		r.began = c.clock.earliest()
	}
	before := len(c.Violations())
	var t tally
	c.judge(&r, &t)
	c.add(&t)
	var got Breach
	if found := c.Violations(); len(found) > before {
		got = found[before].Breach
	}
	if got != breach {
		c.t.Errorf("verdict %v, want %v", got, breach)
	}
}

func TestEachOperationIsDueWhenItsModeSays(t *testing.T) {
	for _, tc := range []struct {
		name   string
		strict bool
		op     Op
		err    error
		// The verdicts on an old value: at once on the sender and elsewhere, and
		// elsewhere after the bound.
		own, soon, late Breach
	}{
		{"key", false, OpInvalidate, nil, OwnWrite, 0, Overdue},
		{"tag", false, OpInvalidateTags, nil, OwnWrite, 0, Overdue},
		{"set", false, OpSet, nil, OwnWrite, 0, Overdue},
		{"clear", false, OpClear, nil, OwnWrite, 0, Overdue},
		{"error", false, OpInvalidate, errFailed, OwnWrite, 0, 0},
		{"request", false, OpRequest, nil, 0, 0, Overdue},
		{"failed request", false, OpRequest, errFailed, 0, 0, 0},
		{"strict key", true, OpInvalidate, nil, OwnWrite, Overdue, Overdue},
		{"strict error", true, OpInvalidate, errFailed, OwnWrite, 0, 0},
		{"strict request", true, OpRequestTags, nil, 0, 0, Overdue},
	} {
		t.Run(tc.name, func(t *testing.T) {
			inCourt(t, tc.strict, func(c court) {
				old, subject, before := c.read(someKey), someKey, c.clock.earliest()
				switch tag, _ := c.tagOf(someKey, 0); tc.op {
				case OpInvalidateTags, OpRequestTags:
					subject = c.tagSubject(tag)
				case OpClear:
					subject = c.namespaceSubject()
				}
				c.write(subject, tc.op, tc.err)
				c.want(tc.own, reading{member: sender, row: old})
				c.want(tc.soon, reading{member: other, row: old})
				time.Sleep(time.Second - time.Nanosecond)
				c.want(tc.soon, reading{member: other, row: old})
				time.Sleep(time.Nanosecond)
				c.want(tc.late, reading{member: other, row: old})
				c.want(0, reading{member: sender, row: old, began: before})
				c.want(0, reading{member: sender, row: c.read(someKey)})
			})
		})
	}
}

func TestAnswersThatWereNeverRight(t *testing.T) {
	inCourt(t, false, func(c court) {
		c.want(Invented, reading{row: c.read(someKey + 1)})
		c.want(Invented, reading{row: row{Key: someKey, Version: 1}})
		c.want(Invented, reading{absent: true})
		c.want(Unasked, reading{row: c.read(someKey), stale: true})
		c.want(0, reading{key: 15, row: c.read(15), stale: true})
	})
}

func TestAbsenceIsAVersionToo(t *testing.T) {
	inCourt(t, true, func(c court) {
		for range 7 {
			c.write(someKey, OpInvalidate, nil)
		}
		c.want(0, reading{member: other, absent: true})
		c.write(someKey, OpInvalidate, nil)
		c.want(Overdue, reading{member: other, absent: true})
	})
}

func TestSetAnswersOnlyForLaterTagInvalidations(t *testing.T) {
	inCourt(t, true, func(c court) {
		w, _ := c.begin(someKey, OpSet, other)
		if _, ok := c.begin(someKey, OpInvalidate, sender); ok {
			t.Error("a write overtook a running Set")
		}
		set := c.read(someKey)
		set.Set = true
		tag, _ := c.tagOf(someKey, set.Version)
		c.write(c.tagSubject(tag), OpInvalidateTags, nil)
		c.want(0, reading{member: other, row: set})
		c.end(w, nil)
		c.want(0, reading{member: other, row: set})
		c.write(c.tagSubject(tag), OpInvalidateTags, nil)
		c.want(Overdue, reading{member: other, row: set})
	})
}

func TestNoPromiseIsForgotten(t *testing.T) {
	inCourt(t, false, func(c court) {
		old := c.read(someKey)
		c.write(someKey, OpInvalidate, nil)
		for range keptWrites - 1 {
			c.write(someKey, OpInvalidate, errFailed)
		}
		if _, ok := c.begin(someKey, OpInvalidate, sender); ok {
			t.Fatal("a promise was overwritten before it was due")
		}
		time.Sleep(time.Second)
		for range 3 * keptWrites {
			c.write(someKey, OpInvalidate, errFailed)
		}
		c.want(Overdue, reading{member: other, row: old})
	})
}

func TestFailoverIsBoundedFromThePromotion(t *testing.T) {
	inCourt(t, true, func(c court) {
		old := reading{member: other, row: c.read(someKey)}
		c.write(someKey, OpInvalidate, nil)
		promoted := c.Failover()
		time.Sleep(time.Minute)
		promoted()
		time.Sleep(time.Second - time.Nanosecond)
		c.want(0, old)
		time.Sleep(time.Nanosecond)
		c.want(Overdue, old)
		if n := c.Counts().Excused; n != 1 {
			t.Errorf("%d reads were excused, want 1", n)
		}
	})
}

func TestLatePromises(t *testing.T) {
	for name, promise := range map[string]func(c court){
		"a retry that committed": func(c court) {
			c.write(someKey, OpInvalidate, errFailed)
			c.confirm(sender, c.clock.earliest())
		},
		"a sender that died after its commit": func(c court) {
			c.begin(someKey, OpSet, sender)
			c.Committed(someKey)
			c.Bury(sender)
		},
	} {
		t.Run(name, func(t *testing.T) {
			inCourt(t, true, func(c court) {
				old := reading{member: other, row: c.read(someKey)}
				promise(c)
				time.Sleep(time.Second)
				c.want(0, old)
				time.Sleep(time.Nanosecond)
				c.want(Overdue, old)
				c.write(someKey, OpInvalidate, nil)
			})
		})
	}
}

func TestViolationsKeepABoundedHistory(t *testing.T) {
	inCourt(t, true, func(c court) {
		old := c.read(someKey)
		c.write(someKey, OpInvalidate, errFailed)
		time.Sleep(time.Second)
		c.write(someKey, OpSet, nil)
		for range 100 {
			c.judge(&reading{member: other, key: someKey, began: c.clock.earliest(), row: old}, &tally{})
		}
		found := c.Violations()
		if n := c.Counts().Violations; n != 100 || len(found) != keptViolations {
			t.Fatalf("%d counted and %d kept, want 100 and %d", n, len(found), keptViolations)
		}
		for _, want := range []string{
			"overdue: instance 2 read plain:9", "version 0 of key plain:9 instead of 2 or later",
			"version 1: instance 1", "with an error", "Set returned at 1.000000s; due everywhere at 1.000000s",
		} {
			if text := found[0].String(); !strings.Contains(text, want) {
				t.Errorf("no %q in\n%s", want, text)
			}
		}
	})
}

func BenchmarkJudge(b *testing.B) {
	s, err := NewSource(Spec{Keys: 32, MaxStaleness: time.Second})
	if err != nil {
		b.Fatal(err)
	}
	var t tally
	for r := (reading{key: someKey, row: s.read(someKey)}); b.Loop(); {
		r.began = s.clock.earliest()
		s.judge(&r, &t)
	}
}
