package services

import (
	"errors"
	"reflect"
	"testing"

	"github.com/knell/knell/internal/limits"
)

// accepted reports whether err is nil. Any other must blame the input.
func accepted(t *testing.T, err error) bool {
	t.Helper()
	if err != nil && !errors.Is(err, limits.ErrInvalid) {
		t.Fatalf("%v is not ErrInvalid", err)
	}
	return err == nil
}

func FuzzParseTokens(f *testing.F) {
	f.Add(tokenFile)
	for text := range badTokens {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		tokens, err := ParseTokens([]byte(text))
		if !accepted(t, err) {
			return
		}
		ring := newKeyring(tokens)
		for _, token := range tokens {
			if grants, _ := ring.find(string(token.Secret)); !reflect.DeepEqual(grants, token.Grants) {
				t.Errorf("a token for %v got %v", token.Grants, grants)
			}
		}
		if _, ok := ring.find(""); ok || len(tokens) == 0 {
			t.Error("the server would be open")
		}
	})
}
