package catalog

import "testing"

// Users' databases have publications and permanent slots under these names. Under
// others, a follower would leave those behind to hold the log for ever.
func TestNamesInTheDatabaseStay(t *testing.T) {
	for want, of := range map[string][3]string{
		"knell_shop_main_dee468fe":                      {"shop", "main", ""},
		"knell_shop_main_c8cff003":                      {"shop", "main", "app"},
		"knell_shop_eu_orders_of_the_last_sev_badd11b3": {"Shop-EU", "orders-of-the-last-seven-years", "app"},
	} {
		if got := Name(of[0], of[1], of[2]); got != want {
			t.Errorf("%q: got %s, want %s", of, got, want)
		}
	}
}
