package rules

import (
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/knell/knell/coherence"
	"github.com/knell/knell/internal/limits"
)

const sample = `source: main  # café
messages: true
tables:
  products:
    keys: ["product:{id}"]
    tags: ["brand:{brand}"]
    columns: [price]
`

func parse(t *testing.T, text string) *Rules {
	t.Helper()
	r, err := Parse("rules.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestAnyEditorsFile(t *testing.T) {
	want := parse(t, sample)
	if got := want.Tables[0]; !want.Messages || want.Source != "main" || got.String() != "public.products" ||
		fmt.Sprint(got.Named(), got.Columns) != "[{{id false} 5} {{brand false} 6}] [{{price false} 7}]" {
		t.Fatalf("got %+v and %+v", want, got)
	}
	crlf := strings.ReplaceAll(sample, "\n", "\r\n")
	little, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)
	big, _ := unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewEncoder().String(sample)
	for _, text := range []string{"\ufeff" + sample, crlf, little, big, strings.ReplaceAll(sample, "\n", "\r"), sample + "---\n"} {
		if got := parse(t, text); !reflect.DeepEqual(got, want) {
			t.Errorf("%q gave %+v", text, got)
		}
	}
}

func TestMistakesNameTheLineAndTheCure(t *testing.T) {
	for _, c := range []struct{ old, with, want string }{
		{"messages:", "message:", `line 2: unknown field "message"; the fields here are`},
		{"true", "maybe", "line 2: messages is \"maybe\", want true or false"},
		{"source: main", "", `there is no source; add "source: main"`},
		{"main", "my db", "line 1: source \"my db\": use 1 to 64"},
		{"keys:", "key:", `line 5: unknown field "key"; the fields of a table are`},
		{"tags:", "keys:", `line 6: "keys" is on line 5 already`},
		{"product:{id}", "product:{id", "line 5: template \"product:{id\": a { has no }"},
		{"product:{id}", "product:id}", "a } has no {"},
		{"product:{id}", "product:{}", "a name is empty"},
		{"product:{id}", "{id}", "a key is a cache's name, a colon and an id"},
		{"product:{id}", "product:${id}", "the $ would be part of every name"},
		{"product:{id}", "product:{id} ", "white space"},
		{`"product:{id}"`, "product:{id}", "line 5: put each template in straight double quotes"},
		{`"product:{id}"`, "“product:{id}”", "line 5: put each template in straight double quotes"},
		{`["product:{id}"]`, "“product:{id}”", "line 5: \"“product:{id}”\" has a curly quote"},
		{`["product:{id}"]`, "a:{id}, b:{id}", "write several as a list"},
		{`"brand:{brand}"`, "{brand}", "line 6: want text"},
		{"    keys", "\tkeys", `line 5: YAML is indented with plain spaces, and this line has "\t"`},
		{"source", "```yaml\nsource", "line 1: this is Markdown's code fence"},
		{" true", "\u00a0true", "line 2: a no-break space follows the colon"},
		{"[price]", "[]", "line 7: columns is empty"},
		{"  products:", "  a.b.c:", "line 4: table \"a.b.c\": it has too many parts"},
		{"  products:", "  users:\n  products:", "line 4: table public.users names nothing"},
		{"  products:", "- products:", "line 4: want a table's name and a colon"},
		{"[price]\n", "[price]\n---\nsource: b", "a second document begins"},
		{"café", "caf\xe9", "rules.yaml, line 1"},
		{sample, "# nothing", "is empty; knell follow init"},
		{sample, "source: main", "there is nothing to follow"},
	} {
		_, err := Parse("rules.yaml", []byte(strings.Replace(sample, c.old, c.with, 1)))
		if !errors.Is(err, limits.ErrInvalid) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("with %q: got %v, want %q", c.with, err, c.want)
		}
	}
}

func TestCover(t *testing.T) {
	for rule, want := range map[string]coherence.Change{
		`keys: ["b:{id}", "a:x:{id}", "b:all"]`: {Caches: []string{"a", "b"}},
		`keys: ["a:{id}", "a{kind}:{id}"]`:      {All: true},
		`keys: ["a:{id}"], tags: [t]`:           {All: true},
	} {
		if got := parse(t, "source: s\ntables: {t: {"+rule+"}}").Cover(); !reflect.DeepEqual(got, want) {
			t.Errorf("%s is covered by %+v", rule, got)
		}
	}
}

func TestDigestIgnoresOnlyLayout(t *testing.T) {
	want := parse(t, sample).Digest()
	if parse(t, `{tables: {public.products: {columns: price, tags: "brand:{brand}", keys: "product:{id}"}}, messages: yes, source: main}`).Digest() != want {
		t.Error("the layout changes the digest")
	}
	for _, word := range []string{"main", "products", "id", "brand:", "price"} {
		if parse(t, strings.Replace(sample, word, "x"+word, 1)).Digest() == want {
			t.Errorf("a change of %s keeps the digest", word)
		}
	}
}

func FuzzTemplate(f *testing.F) {
	f.Add("line:{", `Order "Id"`, "}")
	f.Fuzz(func(t *testing.T, before, column, after string) {
		braces := strings.NewReplacer("{", "{{", "}", "}}")
		text := braces.Replace(before) + `{"` + strings.ReplaceAll(column, `"`, `""`) + `"}` + braces.Replace(after)
		got, err := parseTemplate(text, 1)
		want := Template{text, []string{before, after}, []Column{{Name{column, true}, 1}}}
		if (err != nil) != (column == "") || (err == nil && !reflect.DeepEqual(got, want)) {
			t.Fatalf("%q gave %+v, %v", text, got, err)
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample))
	f.Add([]byte(`{source: s, tables: {'"a.b".c': &r {keys: 'k:{"x""y"}{{'}, d: *r}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := Parse("", data)
		if err != nil && !errors.Is(err, limits.ErrInvalid) {
			t.Fatalf("%v is not ErrInvalid", err)
		} else if err == nil && (r.Cover().Empty() || r.Cover().Validate() != nil) {
			t.Fatalf("cover %+v cannot be sent", r.Cover())
		}
	})
}
