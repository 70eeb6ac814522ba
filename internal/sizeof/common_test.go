package sizeof

import (
	"runtime"
	"sync"
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/dynamicpb"
	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/timestamppb"
)

func unmarshaled[M proto.Message](t *testing.T, from proto.Message, into M) M {
	data, err := proto.Marshal(from)
	if err == nil {
		err = proto.Unmarshal(data, into)
	}
	if err != nil {
		t.Fatal(err)
	}
	return into
}

func TestProtobufSchemasAreNotCounted(t *testing.T) {
	stamp := &timestamppb.Timestamp{Seconds: 1}
	doc, err := structpb.NewStruct(map[string]any{"name": "Whitechapel Bell Foundry", "bells": []any{1, 2}})
	if err != nil {
		t.Fatal(err)
	}
	for _, m := range []proto.Message{
		unmarshaled(t, stamp, &timestamppb.Timestamp{}),
		unmarshaled(t, doc, &structpb.Struct{}),
		unmarshaled(t, stamp, dynamicpb.NewMessage(stamp.ProtoReflect().Descriptor())),
	} {
		if got := For[proto.Message]()(m); got > 2000 {
			t.Errorf("%T: %d bytes", m, got)
		}
	}
	measure(t, "Timestamp", func() *timestamppb.Timestamp { return unmarshaled(t, stamp, &timestamppb.Timestamp{}) })
	measure(t, "Struct", func() *structpb.Struct { return unmarshaled(t, doc, &structpb.Struct{}) })
}

type row struct {
	own    *link
	table  *link
	lookup map[int]string
}

func TestWhatAllValuesShareIsLeftOut(t *testing.T) {
	table, lookup := ring(5000), map[int]string{1: text(100_000)}
	estimate := For[row]()
	var wg sync.WaitGroup
	var rows [2 * samples]row
	for i := range rows {
		rows[i] = row{ring(3), table, lookup}
		wg.Go(func() { estimate(rows[i]) })
	}
	wg.Wait()
	if got, want := estimate(row{ring(3), table, lookup}), For[row]()(row{own: ring(3)}); got != want {
		t.Errorf("got %d, want %d", got, want)
	}
	runtime.KeepAlive(&rows)
}

func TestWhatSomeValuesShareIsCounted(t *testing.T) {
	estimate, first := For[row](), row{table: ring(100)}
	want := estimate(first)
	for range 3 {
		batch := row{table: ring(100)}
		for range 2 * samples {
			if got := estimate(batch); got != want {
				t.Fatalf("got %d, want %d", got, want)
			}
		}
	}
	runtime.KeepAlive(first)
}

func TestValueThatIsWeighedAgainKeepsItsWeight(t *testing.T) {
	estimate, same := For[*row](), &row{own: ring(100)}
	want := estimate(same)
	for range 2 * samples {
		if got := estimate(same); got != want {
			t.Fatalf("got %d, want %d", got, want)
		}
	}
}
