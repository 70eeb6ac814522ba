package doccheck

import (
	"cmp"
	"go/build"
	"go/scanner"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const root = "../../.."

var (
	goBlock = regexp.MustCompile("(?ms)^[ \t]*```(?:go|golang)\\b[^\n]*\n(.*?)^[ \t]*```")
	gap     = regexp.MustCompile(`(?m)^[ \t]*// \.\.\.[ \t\r]*$`)
)

func pages(t *testing.T) (all []string) {
	for _, pattern := range []string{"README.md", "docs/*.md", "examples/*/README.md"} {
		found, err := filepath.Glob(filepath.Join(root, pattern))
		if err != nil {
			t.Fatal(err)
		}
		all = append(all, found...)
	}
	return all
}

func TestGoBlocksAreCompiled(t *testing.T) {
	files, checked := compiledFiles(t), 0
	for _, page := range pages(t) {
		text := read(t, page)
		for _, at := range goBlock.FindAllStringSubmatchIndex(text, -1) {
			checked++
			if block := text[at[2]:at[3]]; !appears(block, files) {
				t.Errorf("%s:%d: no Go file has this block; copy it from an Example, and mark what you leave out with \"// ...\":\n%s",
					page, 1+strings.Count(text[:at[0]], "\n"), block)
			}
		}
	}
	if checked == 0 {
		t.Fatal("found no Go block")
	}
}

func TestAppears(t *testing.T) {
	files := []string{tokens("x := get(1)\nuse(x)\n// old(x)\ns := `quoted(x)`\ndone()"), tokens("other()")}
	for block, want := range map[string]bool{
		"x  :=  get( 1 ) // why\n\nuse(x)": true,
		"x := get(1)\n// ...\ndone()":      true,
		"x := get(1)\ndone()":              false,
		"done()\n// ...\nuse(x)":           false,
		"use(x)\n// ...\nother()":          false,
		"x := get(2)":                      false,
		"se(x)":                            false,
		"old(x)":                           false,
		"quoted(x)":                        false,
	} {
		if got := appears(block, files); got != want {
			t.Errorf("appears(%q) = %v, want %v", block, got, want)
		}
	}
}

func appears(block string, files []string) bool {
	parts := gap.Split(block, -1)
	for i, part := range parts {
		parts[i] = tokens(part)
	}
	return slices.ContainsFunc(files, func(rest string) (found bool) {
		for _, part := range parts {
			if _, rest, found = strings.Cut(rest, part); !found {
				break
			}
		}
		return found
	})
}

// tokens brackets each token with bytes that Go source lacks, so that a
// substring is a run of whole tokens.
func tokens(src string) string {
	var s scanner.Scanner
	s.Init(token.NewFileSet().AddFile("", -1, len(src)), []byte(src), nil, 0)
	var out strings.Builder
	for {
		switch _, tok, lit := s.Scan(); {
		case tok == token.EOF:
			return out.String()
		case tok != token.SEMICOLON || lit != "\n":
			out.WriteString("\x02" + cmp.Or(lit, tok.String()) + "\x03")
		}
	}
}

// compiledFiles returns the tokens of each file that builds on this platform.
func compiledFiles(t *testing.T) (files []string) {
	err := filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		if err != nil || path == root {
			return err
		}
		switch name := d.Name(); {
		case d.IsDir() && (name == "testdata" || name[0] == '.' || name[0] == '_'):
			return fs.SkipDir
		case d.IsDir() || filepath.Ext(name) != ".go":
			return nil
		}
		builds, err := build.Default.MatchFile(filepath.Dir(path), d.Name())
		if builds {
			files = append(files, tokens(read(t, path)))
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return files
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}
