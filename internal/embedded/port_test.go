package embedded

import "testing"

func TestALostPortRaceIsRunAgain(t *testing.T) {
	var tries int
	err := onPort(0, func(int) error {
		if tries++; tries < 3 {
			return ErrPortInUse
		}
		return nil
	})
	if err != nil || tries != 3 {
		t.Fatalf("got %v after %d tries, want success at the third", err, tries)
	}
}
