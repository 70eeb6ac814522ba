package control_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/control"
)

// describe puts an effect into the words that scripts use.
func (s *script) describe(effect control.Effect) (lines []string) {
	say := func(format string, args ...any) { lines = append(lines, fmt.Sprintf(format, args...)) }
	sayIn := func(partition int, format string, args ...any) {
		if say(format, args...); partition > 0 {
			lines[len(lines)-1] += fmt.Sprint(" in partition ", partition)
		}
	}
	switch e := effect.(type) {
	case control.ReadHead:
		sayIn(e.Partition, "read head")
		if e.Complete != "" {
			sayIn(e.Partition, "declare registry complete")
		}
	case control.ReadLog:
		sayIn(e.Partition, "read log %d-%d", e.First, e.Last)
	case control.Commit:
		for _, inv := range e.Invalidations {
			sayIn(e.Known.Partition, "commit %s", names(inv.Change))
		}
	case control.AwaitReplicas:
		sayIn(e.Partition, "await replicas")
	case control.FinishOps:
		say("finish operations")
	case control.Deregister:
		sayIn(e.Partition, "deregister")
	case control.CheckStream:
		say("check stream")
	case control.ReadMessages:
		say("read messages %v", slices.Sorted(slices.Values(e.Seqs)))
	case control.Publish:
		for _, m := range e.Messages {
			say("publish %s", s.describeMessage(m.Subject, m.Data))
		}
	case control.Post:
		say("post %s", s.describeMessage(e.Subject, e.Data))
	case control.AskMarker:
		say("ask %s for a marker", e.Gatherer)
	case control.ReadProof:
		say("read proof")
	case control.WriteProof:
		say("write proof")
	case control.AskProof:
		say("ask for a proof")
	case control.WantProof:
		say("want proof")
	case control.Proved:
		say("proved %v ago", s.now.Sub(e.AsOf).Round(ms))
	case control.Apply:
		sayIn(e.Partition, "apply %s", names(e.Change))
	case control.InvalidateL1:
		sayIn(e.Partition, "invalidate %s", names(e.Change))
	case control.Reset:
		sayIn(e.At.Partition, "reset")
	case control.SetLeases:
		l1, l2 := s.left(0)
		say("leases %v %v", l1, l2)
	case control.Done:
		say("done %d%s", e.ID, describeResult(e))
	case control.Log:
		say("log %s", e.Message)
	}
	return lines
}

func (s *script) describeMessage(subject string, data []byte) string {
	msg := control.ParseMessage(s.cfg.Subjects, 0, s.wallClock(), subject, "", data)
	switch ack, isAck := control.ParseAck(data); {
	case !msg.Request.Empty():
		return "request " + names(msg.Request)
	case msg.Event != nil && msg.Event.Marker != "":
		return "marker"
	case msg.Event != nil && msg.Event.Retired != 0:
		return "retirement"
	case msg.Event != nil:
		return "event " + names(msg.Event.Change)
	case isAck && ack.Seq == 0:
		return "goodbye"
	case isAck:
		return "ack to " + subject[strings.LastIndex(subject, ".")+1:]
	}
	return fmt.Sprintf("%s to %s", data, subject)
}

func describeResult(d control.Done) (text string) {
	if d.Queued {
		text = " queued"
	}
	known := map[string]error{"closed": control.ErrClosed, "unavailable": control.ErrUnavailable, "not replicated": control.ErrNotReplicated}
	for _, name := range slices.Sorted(maps.Keys(known)) {
		if errors.Is(d.Err, known[name]) {
			return text + ": " + name
		}
	}
	if d.Err != nil {
		text += ": " + d.Err.Error()
	}
	return text
}

// names is the inverse of change.
func names(c coherence.Change) string {
	if c.All {
		return "everything"
	}
	words := slices.Clone(c.Keys)
	for _, tag := range c.Tags {
		words = append(words, "#"+tag)
	}
	return strings.Join(words, " ")
}

// change reads a list of keys and tags, such as "c:a #red".
func change(names string) (c coherence.Change) {
	for word := range strings.FieldsSeq(names) {
		if tag, ok := strings.CutPrefix(word, "#"); ok {
			c.Tags = append(c.Tags, tag)
		} else {
			c.Keys = append(c.Keys, word)
		}
	}
	return c
}

func invalidate(id control.CallID, names string) control.Input {
	return control.Invalidate{ID: id, Change: change(names)}
}
