package codec_test

import (
	"fmt"
	"log"
	"net/netip"

	"github.com/knell/knell/codec"
)

type Product struct {
	Name  string `json:"name" msgpack:"n"`
	Cents int    `json:"cents" msgpack:"c"`
}

func ExampleJSON() {
	data, err := codec.JSON[Product]().Encode(Product{Name: "bell", Cents: 950})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(string(data))
	// Output: {"name":"bell","cents":950}
}

func ExampleMessagePack() {
	c := codec.MessagePack[Product]()
	data, err := c.Encode(Product{Name: "bell", Cents: 950})
	if err != nil {
		log.Fatal(err)
	}
	p, err := c.Decode(data)
	fmt.Println(len(data), p, err)
	// Output: 13 {bell 950} <nil>
}

func ExampleRaw() {
	data, err := codec.Raw[string]().Encode("<h1>Bells</h1>")
	fmt.Println(string(data), err)
	// Output: <h1>Bells</h1> <nil>
}

// addrCodec stores an IP address in 4 or 16 bytes.
type addrCodec struct{}

func (addrCodec) Name() string                        { return "addr/1" }
func (addrCodec) Encode(a netip.Addr) ([]byte, error) { return a.MarshalBinary() }

func (addrCodec) Decode(data []byte) (netip.Addr, error) {
	var a netip.Addr
	err := a.UnmarshalBinary(data)
	return a, err
}

func ExampleCodec() {
	var c codec.Codec[netip.Addr] = addrCodec{}
	data, err := c.Encode(netip.MustParseAddr("192.0.2.1"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(c.Decode(data))
	// Output: 192.0.2.1 <nil>
}
