package knelltest_test

import (
	"errors"
	"testing"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/knelltest"
)

// docs/testing.md quotes this test.
func TestCatalogue(t *testing.T) {
	testenv.NeedRedis(t)
	t.Setenv("KNELLTEST_BACKEND", "processes")

	env := knelltest.Start(t)
	client, err := knell.Open(t.Context(), knell.Config{Redis: env.Redis, NATS: env.NATS, Namespace: "shop"})
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close() //nolint:errcheck // The test checks each invalidation itself.

	other := env.Connect(t)
	otherClient, err := knell.Open(t.Context(), knell.Config{Redis: other.Redis, NATS: other.NATS, Namespace: "shop"})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = otherClient.Close() }()
	names, err := knell.New(otherClient, "name", knell.Options[int, string]{})
	if err != nil {
		t.Fatal(err)
	}
	if err := names.Set(t.Context(), 42, "Kettle"); err != nil {
		t.Fatal(err)
	}
	if name, err := names.Get(t.Context(), 42); name != "Kettle" {
		t.Fatalf("got %q, %v before the invalidation", name, err)
	}

	other.NATSLink.Cut(knelltest.Both)
	if err := client.InvalidateKeys(t.Context(), "name:42"); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "the other instance to converge", func() bool {
		_, err := names.Get(t.Context(), 42)
		return errors.Is(err, knell.ErrMiss)
	})
	other.NATSLink.Heal()
}
