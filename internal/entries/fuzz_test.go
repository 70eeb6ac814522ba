package entries

import (
	"math/big"
	"testing"
)

// An invalidation finds an integer key by its text.
func FuzzIntegerKeys(f *testing.F) {
	for i, text := range []string{"0", "-128", "128", "255", "256", "-1", "007", "+7", "1e3", "18446744073709551615"} {
		f.Add(text, ^uint64(0), uint8(i))
	}
	f.Fuzz(func(t *testing.T, text string, n uint64, kind uint8) {
		k := Keys{Bits: 8 << (kind >> 1 & 3), Signed: kind&1 == 1}
		n >>= 64 - k.Bits
		if got, ok := k.bits(k.Text(n)); !ok || got != n {
			t.Errorf("%+v: %x came back as %x", k, n, got)
		}
		if bits, ok := k.bits(text); ok {
			if want, ok := new(big.Int).SetString(text, 10); !ok || want.String() != k.Text(bits) {
				t.Errorf("%+v: %q was read as %s", k, text, k.Text(bits))
			}
		}
	})
}
