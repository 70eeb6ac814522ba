package main

import (
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/mdelapenya/tlscert"
	"github.com/nats-io/jwt/v2"
	natsserver "github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nkeys"

	"github.com/knell/knell/internal/freeport"
	"github.com/knell/knell/internal/testkit/testenv"
)

// exercise checks, serves and uses the servers that env names.
func exercise(t *testing.T, env ...string) {
	t.Helper()
	command(t, env, "doctor", "-n", "shop", "--for-serve", "--timeout", "30s").exits(0, "0 failed").hides(secret)
	s := serve(t, env, "--log-level", "debug")
	s.put(t, "p:1", "one", "red")
	s.put(t, "p:2", "two", "")
	s.knell(t, "invalidate", "--tag", "red").exits(0, "committed")
	s.knell(t, "keys").exits(0, "p:2").hides("p:1")
	s.hides(secret)
}

func TestPasswords(t *testing.T) {
	t.Parallel()
	r := testenv.Redis(t, "--requirepass", secret)
	n := configuredNATS(t, fmt.Sprintf("authorization { user: app, password: %q }", secret))
	exercise(t, "KNELL_REDIS=redis://:"+secret+"@"+r.Addr()+"/2", "KNELL_NATS=nats://app:"+secret+"@"+n)

	wrong := []string{"KNELL_LISTEN=127.0.0.1:0", "KNELL_REDIS=redis://:x" + secret + "@" + r.Addr(), "KNELL_NATS=nats://app:x" + secret + "@" + n}
	command(t, wrong, "serve").exits(exitFailed, "WRONGPASS", r.Addr()).hides(secret)
	file := tempFile(t, secret+"\r\n")
	command(t, wrong, "serve", "--redis-password-file", file).exits(exitFailed, "Authorization", n).hides(secret)
	serve(t, append(wrong, "KNELL_REDIS_PASSWORD=overridden"), "--redis-password-file", file, "--nats-password-file", file).hides(secret)
}

func TestSentinel(t *testing.T) {
	t.Parallel()
	sentinels, n := testenv.RedisSentinel(t), configuredNATS(t, fmt.Sprintf("authorization { token: %q }", secret))
	primary, _, err := sentinels.Roles(testenv.Context(t))
	must(t, err)
	must(t, testenv.RedisClient(t, primary.Addr()).ACLSetUser(t.Context(), "app", "on", ">"+secret, "~*", "+@all").Err())
	for _, addr := range sentinels.Addrs() {
		must(t, testenv.RedisClient(t, addr).ACLSetUser(t.Context(), "watcher", "on", ">other"+secret, "&*", "+@all").Err())
	}
	env := []string{
		"KNELL_REDIS=redis+sentinel://app:" + secret + "@" + strings.Join(sentinels.Addrs(), ",") + "/knell",
		"KNELL_SENTINEL_USER=watcher", "KNELL_SENTINEL_PASSWORD=other" + secret, "KNELL_NATS=" + n, "KNELL_NATS_TOKEN=" + secret,
	}
	exercise(t, env...)
	command(t, env, "doctor", "--sentinel-password", secret).exits(exitFailed, "fail  redis.connection").hides(secret)
	command(t, []string{"KNELL_NATS=" + n}, "doctor", "--redis", sentinels.Addrs()[0]).exits(exitFailed, "use the scheme redis+sentinel")
}

func TestClusterAndCreds(t *testing.T) {
	t.Parallel()
	n, creds := operatorNATS(t)
	exercise(t, "KNELL_REDIS=redis+cluster://"+strings.Join(testenv.RedisCluster(t, 0).Addrs(), ","), "KNELL_NATS="+n, "KNELL_NATS_CREDS="+creds)
}

func TestMutualTLS(t *testing.T) {
	t.Parallel()
	cert, key := certificate(t)
	port, err := freeport.Pick()
	must(t, err)
	testenv.Redis(t, "--tls-port", strconv.Itoa(port), "--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert)
	n := configuredNATS(t, fmt.Sprintf("tls { cert_file: %q, key_file: %q, ca_file: %[1]q, verify: true, timeout: 30 }", cert, key))
	env := []string{"KNELL_REDIS=rediss://" + freeport.Addr(port), "KNELL_NATS=tls://" + n}
	command(t, env, "doctor").exits(exitFailed, "--redis-ca", "--nats-ca")
	for _, prefix := range []string{"KNELL_REDIS_", "KNELL_NATS_"} {
		env = append(env, prefix+"CA="+cert, prefix+"CERT="+cert, prefix+"KEY="+key)
	}
	exercise(t, env...)
	command(t, env, "verify", "--duration=2s", "--keys=12", "--reads=500", "--redis-latency=5ms", "--nats-latency=5ms").exits(0, "Hit rate")
}

func TestHTTPSWithTokensAndClientCertificates(t *testing.T) {
	t.Parallel()
	cert, key := certificate(t)
	tokens := tempFile(t, "shop:read+write="+secret+"\nshop:read=reader-"+secret+"\n")
	s := serve(t, nil, "--tls-cert", cert, "--tls-key", key, "--tls-client-ca", cert, "--tokens-file", tokens, "--log-level", "debug")
	invalidate := func(more ...string) *process { return s.knell(t, append([]string{"invalidate", "p:1"}, more...)...) }
	known := func(more ...string) *process {
		return invalidate(append([]string{"--ca", cert, "--client-cert", cert, "--client-key", key}, more...)...)
	}
	invalidate("--server", strings.Replace(s.HTTP, "https", "http", 1)).exits(exitFailed, "no invalidation is confirmed")
	invalidate().exits(exitFailed, "certificate")
	invalidate("--ca", cert, "--token", secret).exits(exitFailed).hides(secret)
	known().exits(exitFailed, "KNELL_TOKEN")
	known("--token", "reader-"+secret).exits(exitFailed, "write").hides(secret)
	known("--token-file", tempFile(t, secret+"\n")).exits(0, "committed")
	s.hides(secret)
}

func TestRedisOutage(t *testing.T) {
	t.Parallel()
	r, n := testenv.Redis(t), testenv.NATS(t)
	env := []string{"KNELL_REDIS=" + r.Addr() + "?max_retries=-1&dialer_retries=1", "KNELL_NATS=" + n.URL(), "KNELL_LISTEN=127.0.0.1:0"}
	serve(t, env).put(t, "p:1", "v", "")
	must(t, r.Kill())
	command(t, env, "serve").exits(exitFailed, "connect to Redis at redis://"+r.Addr())
	s := serve(t, env, "--start-degraded")
	s.knell(t, "invalidate", "p:1").exits(0, "queued")
	s.knell(t, "status").exits(exitFailed, "OUT OF REACH", "redis-down")
	s.knell(t, "get", "p:1").exits(exitFailed)
}

// certificate returns the files of one that serves as authority, server and client.
func certificate(t *testing.T) (cert, key string) {
	c, err := tlscert.SelfSignedFromRequestE(tlscert.Request{Name: "test", Host: "localhost,127.0.0.1", IsCA: true, ParentDir: t.TempDir()})
	must(t, err)
	return c.CertPath, c.KeyPath
}

// configuredNATS starts JetStream with more configuration, and returns its host:port.
func configuredNATS(t *testing.T, config string) string {
	file := tempFile(t, config)
	opts, err := natsserver.ProcessConfigFile(file)
	must(t, err)
	opts.Host, opts.Port, opts.NoSigs, opts.AuthTimeout = freeport.Host, natsserver.RANDOM_PORT, true, testenv.Patience.Seconds()
	opts.JetStream, opts.StoreDir = true, filepath.Dir(file)
	s, err := natsserver.NewServer(opts)
	must(t, err)
	s.Start()
	t.Cleanup(func() { s.Shutdown(); s.WaitForShutdown() })
	if !s.ReadyForConnections(testenv.Patience) {
		t.Fatal("NATS did not start")
	}
	return s.Addr().String()
}

// operatorNATS starts a server that takes only signed users, and returns the creds file of one.
func operatorNATS(t *testing.T) (addr, creds string) {
	pair := func(kind nkeys.PrefixByte) (nkeys.KeyPair, string) {
		keys, err := nkeys.CreatePair(kind)
		must(t, err)
		public, err := keys.PublicKey()
		must(t, err)
		return keys, public
	}
	sign := func(claims jwt.Claims, signer nkeys.KeyPair) string {
		token, err := claims.Encode(signer)
		must(t, err)
		return token
	}
	operator, operatorID := pair(nkeys.PrefixByteOperator)
	_, systemID := pair(nkeys.PrefixByteAccount)
	account, accountID := pair(nkeys.PrefixByteAccount)
	user, userID := pair(nkeys.PrefixByteUser)
	claims := jwt.NewAccountClaims(accountID)
	claims.Limits.JetStreamLimits = jwt.JetStreamLimits{DiskStorage: -1, MemoryStorage: -1, Streams: -1, Consumer: -1}
	seed, err := user.Seed()
	must(t, err)
	text, err := jwt.FormatUserConfig(sign(jwt.NewUserClaims(userID), account), seed)
	must(t, err)
	config := fmt.Sprintf("operator: %q\nsystem_account: %s\nresolver: MEMORY\nresolver_preload: {%[2]s: %q, %s: %q}",
		sign(jwt.NewOperatorClaims(operatorID), operator), systemID, sign(jwt.NewAccountClaims(systemID), operator), accountID, sign(claims, operator))
	return configuredNATS(t, config), tempFile(t, string(text))
}
