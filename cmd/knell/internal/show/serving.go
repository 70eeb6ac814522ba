package show

import (
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"

	"github.com/knell/knell/bus"
	"github.com/knell/knell/internal/api"
)

// Addresses say how to connect to a running server. They hold no secret.
type Addresses struct {
	HTTP  string `json:"http"`
	Redis string `json:"redis"`
	NATS  string `json:"nats"`
	// Embedded is "redis-server" or "miniredis" if the server started its own Redis and NATS.
	Embedded string `json:"embedded,omitempty"`
	// Tokens counts the bearer tokens that it accepts.
	Tokens             int      `json:"tokens"`
	ClientCertificates bool     `json:"client_certificates"`
	Namespaces         []string `json:"namespaces,omitempty"`
}

// HTTPAddress returns a URL by which this host can reach a listener.
func HTTPAddress(addr net.Addr, secure bool) string {
	host := addr.String()
	if tcp, ok := addr.(*net.TCPAddr); ok && tcp.IP.IsUnspecified() {
		host = net.JoinHostPort("localhost", strconv.Itoa(tcp.Port))
	}
	if secure {
		return "https://" + host
	}
	return "http://" + host
}

// Serving writes the addresses, and commands to try.
func Serving(w io.Writer, a Addresses) error {
	redisNote, natsNote := "", ""
	if a.Embedded != "" {
		redisNote, natsNote = "  embedded "+a.Embedded+"; its data ends with this process", "  embedded, with JetStream"
	}
	var auth []string
	if a.Tokens > 0 {
		auth = append(auth, fmt.Sprintf("bearer tokens (%d)", a.Tokens))
	}
	if a.ClientCertificates {
		auth = append(auth, "client certificates")
	}
	if auth == nil {
		auth = []string{"none"}
	}
	namespace := "shop"
	if len(a.Namespaces) > 0 {
		namespace = a.Namespaces[0]
	}
	flags := "-n " + namespace
	if a.HTTP != "http://"+api.DefaultAddress {
		flags = "-s " + a.HTTP + " " + flags
	}
	_, err := fmt.Fprintf(w, `knell is serving.

  HTTP   %s  the dashboard is at /, and the API is described at /openapi.json
  Redis  %s%s
  NATS   %s%s
  Auth   %s

Try:
  knell watch %[7]s
  knell invalidate %[7]s product:42 --tag brand:7
  nats pub -s %[4]s %[8]s '{"keys":["product:42"]}'

`, a.HTTP, a.Redis, redisNote, a.NATS, natsNote, strings.Join(auth, " and "), flags, bus.Subjects(namespace).Requests())
	return err
}
