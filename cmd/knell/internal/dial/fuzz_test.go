package dial

import (
	"net/url"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/redis/go-redis/v9"
)

// These targets only parse. They make no client.

func FuzzCredentialsRoundTrip(f *testing.F) {
	f.Add("app", "p@ss/w?rd#%,:")
	f.Add("", "://")
	f.Fuzz(func(t *testing.T, user, password string) {
		want := url.UserPassword(user, password)
		credentials := strings.ReplaceAll(want.String(), ",", "%2C") + "@"
		a, err := parseAddress("redis+cluster://"+credentials+"127.0.0.1:1,[::1]/0?pool_size=2", "redis")
		if err != nil || *a.user != *want || a.public() != "redis+cluster://127.0.0.1:1,[::1]/0" || a.query != "pool_size=2" {
			t.Errorf("Redis with %s: got %+v, %v", credentials, a, err)
		}
		urls, got, err := parseNATS("nats://" + credentials + "127.0.0.1:1,tls://" + credentials + "[::1]")
		if err != nil || *got != *want || urls != "nats://127.0.0.1:1,tls://[::1]:4222" {
			t.Errorf("NATS with %s: got %s, %v, %v", credentials, urls, got, err)
		}
	})
}

// The driver gets a URL that knell wrote, which must hold what the user gave.
func FuzzPostgresURL(f *testing.F) {
	f.Add("app", "p@ss/w?rd#%,: +", "a shop")
	f.Fuzz(func(t *testing.T, user, password, database string) {
		if user == "" || password == "" || strings.Trim(database, "/") != database || database == "" || strings.Contains(user+password+database, "\x00") {
			t.Skip("the driver has defaults for these, or refuses them")
		}
		credentials := strings.ReplaceAll(url.UserPassword(user, password).String(), ",", "%2C")
		text, err := PostgresConfig{}.URL("postgres://" + credentials + "@127.0.0.1/" + url.PathEscape(database) + "?sslmode=disable")
		if err != nil {
			return
		}
		got, err := pgconn.ParseConfig(text)
		if err != nil || got.User != user || got.Password != password || got.Database != database || got.Host != "127.0.0.1" || got.Port != 5432 {
			t.Errorf("%s gave %+v, %v", text, got, err)
		}
	})
}

// A URL that go-redis also reads means the same to both.
func FuzzRedisURL(f *testing.F) {
	for _, rest := range []string{"127.0.0.1", "app:pw@localhost:7000/2", ":p%40@[::1]:1?pool_size=3", "localhost/x", "a@b:c@localhost", "localhost:99999", "::", "::1"} {
		f.Add(rest)
	}
	f.Fuzz(func(t *testing.T, rest string) {
		text := "redis://" + rest
		r, err := NewRedis(RedisConfig{URL: text})
		if err != nil {
			return
		}
		if again, err := NewRedis(RedisConfig{URL: r.addr.public()}); err != nil || again.addr.public() != r.addr.public() {
			t.Errorf("%q is shown as %q, which does not read back: %v", text, r.addr.public(), err)
		}
		// go-redis doubles the brackets of an IPv6 address with no port, and keeps an empty port in the host.
		want, err := redis.ParseURL(text)
		if password, _ := r.addr.user.Password(); err == nil && !strings.HasPrefix(want.Addr, "[[") &&
			(want.Addr != r.addr.hosts[0] || want.Username != r.addr.user.Username() || want.Password != password) {
			t.Errorf("%q: got %+v, want %s as %q, %q", text, r.addr, want.Addr, want.Username, want.Password)
		}
	})
}

// The client is given the list as knell rewrote it, which must name the same servers.
func FuzzNATSURL(f *testing.F) {
	for _, text := range []string{"127.0.0.1", "nats://a:b@localhost:1, tls://[::1]", "wss://localhost/path", "nats://[fe80::1%25lo]", "nats://t@localhost,,", ":0:"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		urls, _, err := parseNATS(text)
		if err != nil {
			return
		}
		if again, user, err := parseNATS(urls); err != nil || user != nil || strings.TrimRight(again, "/") != strings.TrimRight(urls, "/") {
			t.Errorf("%q became %q, and then %q, %v", text, urls, again, err)
		}
	})
}
