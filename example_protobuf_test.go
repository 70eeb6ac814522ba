package knell_test

import (
	"context"
	"fmt"

	"google.golang.org/protobuf/types/known/structpb"

	"github.com/knell/knell"
	"github.com/knell/knell/codec/protobuf"
)

func Example_protobuf() {
	ctx := context.Background()
	clients, stop := openFleet(2)
	defer stop()

	opts := knell.Options[string, *structpb.Value]{Codec: protobuf.Codec[*structpb.Value]()}
	replies := onEach(clients, "reply", opts)
	check(replies[0].Set(ctx, "greeting", structpb.NewStringValue("hello")))

	item, err := replies[1].Peek(ctx, "greeting")
	fmt.Println(item.Value.GetStringValue(), "from", item.Tier, err)
	// Output: hello from l2 <nil>
}
