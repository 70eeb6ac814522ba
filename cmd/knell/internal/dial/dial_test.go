package dial

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"
)

// The tests in this file only parse. The command's tests connect in each of these ways.

func TestRedisURLs(t *testing.T) {
	for url, public := range map[string]string{
		"cache": "redis://cache:6379",
		" REDIS://:hunter2@[::1]:7/3?pool_size=2\r\n":  "redis://[::1]:7/3",
		"rediss://app:hun@ter2@cache":                  "rediss://cache:6379",
		"redis+sentinel://app:hunter2@a,b:1/primary/2": "redis+sentinel://a:26379,b:1/primary/2",
		"rediss+cluster://:hunter2@a:1, b":             "rediss+cluster://a:1,b:6379",
		"unix://:hunter2@/run/redis.sock":              "unix:///run/redis.sock",
	} {
		if r, err := NewRedis(RedisConfig{URL: url}); err != nil || r.String() != public {
			t.Errorf("%q: got %v, %v, want %s", url, r, err, public)
		}
	}
}

func TestRedisOptions(t *testing.T) {
	r, err := NewRedis(RedisConfig{URL: "rediss://app:a%2Fb@cache/3?pool_size=2"})
	if err != nil {
		t.Fatal(err)
	}
	client := r.Client().(*redis.Client)
	defer func() { _ = client.Close() }()
	if o := client.Options(); o.Username != "app" || o.Password != "a/b" || o.DB != 3 || o.PoolSize != 2 || o.TLSConfig == nil || !o.ContextTimeoutEnabled {
		t.Errorf("got %+v", o)
	}
}

func TestBadRedisURLsNameTheCauseAndNoSecret(t *testing.T) {
	for url, cause := range map[string]string{
		"redis://:hunter2/x@cache":              "percent-encode",
		"redis://:hunter2%zz@cache":             "percent-encode",
		"redis://cache?password=x@hunter2":      "percent-encode",
		"redis://app:hunter2":                   "host:port",
		"redis://:hunter2@":                     "host is missing",
		"redis://:hunter2@cache:99999":          "65535",
		"redis://hunter2@cache":                 "no password",
		"hunter2://cache":                       "scheme",
		"redis://cache/hunter2":                 "database",
		"redis://cache?password=hunter2":        "not an option",
		"redis://:hunter2@a,b":                  "redis+cluster",
		"redis://:hunter2@a?pool=1":             "unexpected option: pool",
		"redis+sentinel://:hunter2@a":           "master's name",
		"redis+sentinel://a/m?replica_only=1":   "replicas",
		"redis+cluster://a?route_randomly=true": "replicas",
		"redis+cluster://a/1":                   "database 0",
		"unix://hunter2":                        "unix:///path",
	} {
		if _, err := NewRedis(RedisConfig{URL: url}); err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v, want %q", url, err, cause)
		}
	}
}

func TestNATSURLs(t *testing.T) {
	for _, c := range []struct {
		config NATSConfig
		public string
		auth   []string // user, password, token
	}{
		{NATSConfig{URL: "bus"}, "nats://bus:4222", []string{"", "", ""}},
		{NATSConfig{URL: "nats://u:p%2C@a:1, tls://u:p%2C@b"}, "nats://a:1,tls://b:4222", []string{"u", "p,", ""}},
		{NATSConfig{URL: "nats://hunter2@a"}, "nats://a:4222", []string{"", "", "hunter2"}},
		{NATSConfig{URL: "wss://u@a/bus", Password: Secret{Value: "p"}}, "wss://a:443/bus", []string{"u", "p", ""}},
	} {
		n, err := NewNATS(c.config)
		if err != nil {
			t.Fatal(err)
		}
		var o nats.Options
		for _, option := range n.options {
			if err := option(&o); err != nil {
				t.Fatal(err)
			}
		}
		if auth := []string{o.User, o.Password, o.Token}; n.String() != c.public || !slices.Equal(auth, c.auth) {
			t.Errorf("%q: got %v with %q", c.config.URL, n, auth)
		}
	}
	for url, cause := range map[string]string{
		"nats://hunter2,x@a":            "percent-encode",
		"nats://u:hunter2":              "host:port",
		"http://hunter2@a":              "scheme",
		"nats://:hunter2@a":             "needs a user",
		"nats://hunter2@a,nats://two@b": "different credentials",
	} {
		if _, err := NewNATS(NATSConfig{URL: url}); err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v, want %q", url, err, cause)
		}
	}
}

func TestSecretFiles(t *testing.T) {
	file := filepath.Join(t.TempDir(), "secret")
	for content, want := range map[string]string{"a b\n": "a b", "\ufeffab\r\n": "ab", "\xff\xfea\x00b\x00\r\x00\n\x00": "ab", "\n": "", "a\xff": ""} {
		if err := os.WriteFile(file, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := (Secret{File: file}).Read(); got != want || (err != nil) != (want == "") {
			t.Errorf("%q: got %q, %v", content, got, err)
		}
	}
}

func FuzzPasswordsNeverShow(f *testing.F) {
	for _, around := range []string{"", "/", "@", "%", "#", "?", " ", ",", "://", "\n", "[", ":"} {
		f.Add(around, around)
	}
	f.Fuzz(func(t *testing.T, before, after string) {
		rest := "://app:" + before + "hunter2" + after + "@host"
		var shown []string
		if r, err := NewRedis(RedisConfig{URL: "redis" + rest}); err != nil {
			shown = append(shown, err.Error())
		} else {
			shown = append(shown, r.String())
		}
		// With a comma and a scheme in it, the text is a valid list of servers.
		if n, err := NewNATS(NATSConfig{URL: "nats" + rest}); err != nil {
			shown = append(shown, err.Error())
		} else if !strings.Contains(before+after, ",") {
			shown = append(shown, n.String())
		}
		if text := strings.Join(shown, "\n"); strings.Contains(text, "hunter2") {
			t.Errorf("%q shows in %s", rest, text)
		}
	})
}
