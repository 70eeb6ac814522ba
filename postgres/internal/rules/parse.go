package rules

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"iter"
	"slices"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"

	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/textin"
)

// maxBytes limits a file.
const maxBytes = 1 << 20

// Parse reads rules in UTF-8 or UTF-16, and reports every mistake that it finds.
func Parse(file string, data []byte) (*Rules, error) {
	p := parser{Rules: &Rules{File: cmp.Or(file, "the text")}}
	if len(data) > maxBytes {
		return nil, limits.Invalidf("rules: %s has over %d bytes", p.File, maxBytes)
	}
	text, err := textin.Decode(data)
	if err != nil {
		return nil, limits.Invalidf("rules: %s, %v", p.File, err)
	}
	var document, second yaml.Node
	dec := yaml.NewDecoder(bytes.NewReader(text))
	if err = dec.Decode(&document); errors.Is(err, io.EOF) {
		return nil, limits.Invalidf("rules: %s is empty; knell follow init prints a draft", p.File)
	}
	for err == nil {
		if err = dec.Decode(&second); err == nil && !isNull(second.Content[0]) {
			return nil, p.Errorf(second.Line, "a second document begins; a file has the rules of one source")
		}
	}
	if !errors.Is(err, io.EOF) {
		return nil, p.syntaxError(text, err)
	}
	p.top(document.Content[0])
	if len(p.errs) > 0 {
		return nil, errors.Join(p.errs...)
	}
	return p.Rules, nil
}

type parser struct {
	*Rules
	errs []error
}

// syntaxError looks for the usual causes itself, since the parser often names
// the line where the enclosing block began.
func (p *parser) syntaxError(text []byte, err error) error {
	for i, line := range strings.Split(string(text), "\n") {
		line, _, _ = strings.Cut(line, "#")
		indent := line[:len(line)-len(strings.TrimLeftFunc(line, unicode.IsSpace))]
		switch {
		case indent != line && strings.Trim(indent, " ") != "":
			return p.Errorf(i+1, "YAML is indented with plain spaces, and this line has %+q", indent)
		case strings.HasPrefix(line, "```"):
			return p.Errorf(i+1, "this is Markdown's code fence; remove it")
		case strings.Contains(line, ":\u00a0"):
			return p.Errorf(i+1, "a no-break space follows the colon; retype it as a plain space")
		case strings.Contains(line, "[") && strings.Contains(line, "{") && !strings.ContainsAny(line, `"'`):
			return p.Errorf(i+1, `put each template in straight double quotes, as in ["product:{id}"]`)
		}
	}
	return limits.Invalidf("rules: %s is not YAML: %s", p.File, strings.TrimPrefix(err.Error(), "yaml: "))
}

func (p *parser) fail(n *yaml.Node, format string, args ...any) {
	const most = 20
	if len(p.errs) < most {
		p.errs = append(p.errs, p.Errorf(n.Line, format, args...))
	}
}

func resolve(n *yaml.Node) *yaml.Node { return cmp.Or(n.Alias, n) }

func isNull(n *yaml.Node) bool { return n.ShortTag() == "!!null" }

// fields yields the entries of a mapping. want describes one.
func (p *parser) fields(n *yaml.Node, want string) iter.Seq2[*yaml.Node, *yaml.Node] {
	return func(yield func(name, value *yaml.Node) bool) {
		if n.Kind != yaml.MappingNode && !isNull(n) {
			p.fail(n, "want %s", want)
			return
		}
		seen := map[string]int{}
		for pair := range slices.Chunk(n.Content, 2) {
			name := resolve(pair[0])
			if first, again := seen[name.Value]; again {
				p.fail(name, "%.60q is on line %d already; join the two", name.Value, first)
			} else if seen[name.Value] = name.Line; !yield(name, resolve(pair[1])) {
				return
			}
		}
	}
}

func (p *parser) top(n *yaml.Node) {
	for name, value := range p.fields(n, "the fields source, messages and tables; knell follow init prints a draft") {
		switch name.Value {
		case "source":
			if p.Source = value.Value; isNull(value) || limits.CheckSource(p.Source) != nil {
				p.fail(value, "source %.80q: use 1 to 64 ASCII letters, digits, '-' and '_'", p.Source)
			}
		case "messages":
			if value.Decode(&p.Messages) != nil {
				p.fail(value, "messages is %.40q, want true or false", value.Value)
			}
		case "tables":
			for name, value := range p.fields(value, `a table's name and a colon on each line, as in "products:"`) {
				p.table(name, value)
			}
		default:
			p.fail(name, "unknown field %.60q; the fields here are source, messages and tables", name.Value)
		}
	}
	switch {
	case len(p.errs) > 0:
	case p.Source == "":
		p.fail(n, `there is no source; add "source: main", the name that caches give in Options.Follow`)
	case len(p.Tables) == 0 && !p.Messages:
		p.fail(n, `there is nothing to follow; add tables, or "messages: true"`)
	}
}

func (p *parser) table(name, body *yaml.Node) {
	t, before := &Table{Line: name.Line}, len(p.errs)
	var err error
	if t.Schema, t.Name, err = parseTableName(name.Value); err != nil {
		p.fail(name, `table %.80q: %v; write table or schema.table, with double quotes around a part that has a dot`, name.Value, err)
	}
	for field, value := range p.fields(body, `keys or tags below the table, as in keys: ["product:{id}"]`) {
		switch field.Value {
		case "keys":
			t.Keys = p.templates(value, checkKey)
		case "tags":
			t.Tags = p.templates(value, func(t Template) error { return limits.CheckTag(shortest(t)) })
		case "columns":
			t.Columns = p.columns(value)
		default:
			p.fail(field, "unknown field %.60q; the fields of a table are keys, tags and columns", field.Value)
		}
	}
	if len(p.errs) == before && len(t.Keys)+len(t.Tags) == 0 {
		p.fail(name, `table %s names nothing; add keys or tags below it, as in keys: ["product:{id}"]`, t)
	}
	p.Tables = append(p.Tables, t)
}

// items returns the texts of a list. A lone text is a list of one.
func (p *parser) items(n *yaml.Node) (items []*yaml.Node) {
	list := []*yaml.Node{n}
	if n.Kind == yaml.SequenceNode || isNull(n) {
		list = n.Content
	}
	for _, item := range list {
		if item = resolve(item); item.Kind != yaml.ScalarNode || isNull(item) {
			p.fail(item, `want text; put it in double quotes, as in "product:{id}"`)
		} else if i := strings.IndexFunc(item.Value, isPasted); i >= 0 && item.Style == 0 {
			p.fail(item, "%.80q has a curly quote or an invisible character; retype it in straight double quotes", item.Value)
		} else {
			items = append(items, item)
		}
	}
	return items
}

// isPasted finds what a word processor leaves, and would quietly become part of every key.
func isPasted(r rune) bool { return strings.ContainsRune("“”„‘’\u00a0\u200b\ufeff", r) }

func (p *parser) templates(n *yaml.Node, check func(Template) error) (templates []Template) {
	for _, item := range p.items(n) {
		t, err := parseTemplate(item.Value, item.Line)
		switch {
		case err != nil:
		case item.Value != strings.TrimSpace(item.Value):
			err = errors.New("it begins or ends with white space; remove that")
		case item.Style == 0 && strings.Contains(item.Value, ", "):
			err = errors.New(`write several as a list, as in ["a:{id}", "b:{id}"], or put this one in quotes`)
		case strings.Contains(item.Value, "${"):
			err = errors.New("the $ would be part of every name; write a column as {id}")
		default:
			err = check(t)
		}
		if err != nil {
			p.fail(item, "template %.80q: %v", item.Value, err)
		}
		templates = append(templates, t)
	}
	return templates
}

// shortest fills each column with one character.
func shortest(t Template) string { return strings.Join(t.Literals, "x") }

func checkKey(t Template) error {
	cache, id, _ := strings.Cut(shortest(t), ":")
	if id == "" {
		return errors.New(`a key is a cache's name, a colon and an id, as in "product:{id}"`)
	}
	return cmp.Or(limits.CheckCache(cache), limits.CheckKey(shortest(t)))
}

func (p *parser) columns(n *yaml.Node) (columns []Column) {
	if n.Kind == yaml.SequenceNode && len(n.Content) == 0 {
		p.fail(n, "columns is empty; list those whose update matters, or remove it to follow all")
	}
	for _, item := range p.items(n) {
		name, rest, err := cutName(item.Value, "")
		if err != nil || rest != "" {
			p.fail(item, "%.80q is not the name of a column", item.Value)
		}
		columns = append(columns, Column{name, item.Line})
	}
	return columns
}
