package decode

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/postgres/internal/catalog"
	"github.com/knell/knell/postgres/internal/rules"
)

// Only the server frames messages, but any role chooses what is in them. So these
// targets write well-formed messages about the table t (id text, brand text).

const (
	tableID, textType = 1, 25
	// A column's value is one of these kinds.
	null, unchanged, text = 'n', 'u', 't'
)

func with32(to []byte, numbers ...uint32) []byte {
	for _, n := range numbers {
		to = binary.BigEndian.AppendUint32(to, n)
	}
	return to
}

func withRow(to []byte, id string, brandKind byte, brand string) []byte {
	to = append(with32(append(to, 0, 2, text), uint32(len(id))), id...)
	if to = append(to, brandKind); brandKind == text {
		to = append(with32(to, uint32(len(brand))), brand...)
	}
	return to
}

func decodeCommit(t *testing.T, message []byte) *Transaction {
	r, err := rules.Parse("", []byte(`{source: s, messages: true, tables: {t: {keys: ["k:{id}"], tags: ["b:{brand}"]}}}`))
	if err != nil {
		t.Fatal(err)
	}
	table := catalog.Table{Rule: r.Tables[0], Relations: []catalog.Relation{{OID: tableID}}}
	relation := append(with32([]byte{'R'}, tableID), "public\x00t\x00f\x00\x02"...)
	for _, name := range []string{"id", "brand"} {
		table.Columns = append(table.Columns, catalog.Column{Name: name, Type: textType, Base: "text", Builtin: true})
		relation = with32(append(relation, "\x01"+name+"\x00"...), textType, 0)
	}
	c := &catalog.Catalog{Tables: []catalog.Table{table}}
	d := New(Options{Rules: r, Namespace: "shop", MaxNames: 8, Catalog: func() *catalog.Catalog { return c }, Malformed: func(error) {}})
	var done *Transaction
	for _, data := range [][]byte{with32([]byte{'B'}, 0, 1, 0, 0, 7), relation, message, with32([]byte{'C', 0}, 0, 1, 0, 2, 0, 0)} {
		if done, err = d.Decode(data); err != nil {
			t.Fatal(err)
		}
		clear(data) // The connection uses its buffer again.
	}
	// The follower would send a change that is refused again and again.
	for _, change := range done.Changes {
		if err := change.Validate(); err != nil {
			t.Fatalf("%+v cannot be sent: %v", change, err)
		}
	}
	return done
}

func FuzzUpdate(f *testing.F) {
	f.Add("1", "2", "7", "", uint8(0))
	f.Add("", "caf\xe9", "a b\n", "*", uint8(3))
	f.Fuzz(func(t *testing.T, oldID, newID, oldBrand, newBrand string, kinds uint8) {
		oldKind, newKind := []byte{text, null}[kinds%2], []byte{text, unchanged, null}[kinds/2%3]
		update := withRow(append(with32([]byte{'U'}, tableID), 'O'), oldID, oldKind, oldBrand)
		done := decodeCommit(t, withRow(append(update, 'N'), newID, newKind, newBrand))

		var got, want []string
		for _, c := range done.Changes {
			got = slices.Concat(got, c.Keys, c.Tags)
		}
		expect := func(name string, kind byte, check func(string) error) {
			if kind == text && check(name) == nil {
				want = append(want, name)
			}
		}
		expect("k:"+oldID, text, limits.CheckKey)
		expect("k:"+newID, text, limits.CheckKey)
		expect("b:"+oldBrand, oldKind, limits.CheckTag)
		expect("b:"+newBrand, newKind, limits.CheckTag)
		slices.Sort(got)
		if slices.Sort(want); !slices.Equal(got, slices.Compact(want)) || !done.Clear.Empty() {
			t.Fatalf("got %q and the clear %+v, want %q", got, done.Clear, want)
		}
	})
}

func FuzzMessage(f *testing.F) {
	f.Add([]byte(`{"keys":["k:1"],"tags":["b:7"],"soft":true}`))
	f.Add([]byte(`{"caches":["k"],"all":true,"tag":1}`))
	f.Fuzz(func(t *testing.T, content []byte) {
		message := append(with32([]byte{'M', 1}, 0, 1), "knell.shop\x00"...)
		done := decodeCommit(t, append(with32(message, uint32(len(content))), content...))
		if done.Heartbeat != "" || done.Names() > 8 || (!done.Empty() && !done.Cover.All) {
			t.Fatalf("got %+v", done)
		}
	})
}
