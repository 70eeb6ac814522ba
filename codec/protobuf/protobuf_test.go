package protobuf

import (
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/dynamicpb"
	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/timestamppb"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func roundTrip[M proto.Message](t *testing.T, m M) {
	t.Helper()
	c := Codec[M]().(messageCodec[M])
	data := must(c.Encode(m))
	if got, err := c.Decode(data); err != nil || !proto.Equal(got, m) || c.CheckValue(m, data) != nil || c.Check() != nil {
		t.Errorf("got %v, %v; want %v", got, err, m)
	}
}

func TestRoundTrip(t *testing.T) {
	newer := &timestamppb.Timestamp{Seconds: 1}
	newer.ProtoReflect().SetUnknown(protowire.AppendVarint(protowire.AppendTag(nil, 9, protowire.VarintType), 7))
	roundTrip(t, newer)
	roundTrip(t, &timestamppb.Timestamp{})
	roundTrip(t, must(structpb.NewValue(map[string]any{"oneofs": []any{1, "a", nil, false}})))
	roundTrip(t, protodesc.ToFileDescriptorProto(descriptorpb.File_google_protobuf_descriptor_proto))
	roundTrip(t, &descriptorpb.UninterpretedOption_NamePart{NamePart: new("lacks a required field")})
}

func refusal[M proto.Message]() error { return Codec[M]().(messageCodec[M]).Check() }

func errOf[T any](_ T, err error) error { return err }

func TestErrors(t *testing.T) {
	type wrapper struct{ *timestamppb.Timestamp }
	texts := Codec[*wrapperspb.StringValue]().(messageCodec[*wrapperspb.StringValue])
	for _, c := range []struct {
		err  error
		want string
	}{
		{refusal[proto.Message](), "not a pointer to a generated message"},
		{refusal[*dynamicpb.Message](), "*dynamicpb.Message is not"},
		{refusal[wrapper](), "wrapper is not"},
		{errOf(Codec[proto.Message]().Decode(nil)), "not a pointer to a generated message"},
		{errOf(texts.Encode(wrapperspb.String("\xff"))), "UTF-8"},
		{errOf(texts.Decode([]byte{0x0A, 5, 'a'})), "decode protobuf"},
		{texts.CheckValue(nil, nil), "nil message"},
	} {
		if c.err == nil || !strings.Contains(c.err.Error(), c.want) {
			t.Errorf("got %v, want %q", c.err, c.want)
		}
	}
}

func TestNameFollowsTheSchema(t *testing.T) {
	const (
		id    = `field { name: "id" number: 1 type: TYPE_INT64 }`
		state = `field { name: "state" number: 2 type_name: "State" }`
		file  = `name: "a.proto" syntax: "proto3"
			message_type { name: "Reply" ` + id + state + `
				field { name: "part" number: 3 type_name: "Part" oneof_index: 0 }
				oneof_decl { name: "body" } }
			message_type { name: "Part" field { name: "cents" number: 1 type: TYPE_INT32 } field { name: "next" number: 2 type_name: "Reply" } }
			enum_type { name: "State" value { name: "NEW" number: 0 } }`
	)
	hash := func(text string) string {
		var fd descriptorpb.FileDescriptorProto
		if err := prototext.Unmarshal([]byte(text), &fd); err != nil {
			t.Fatal(err)
		}
		return schemaHash(must(protodesc.NewFile(&fd, nil)).Messages().Get(0))
	}
	for _, c := range []struct {
		old, new string
		changes  bool
	}{
		{id, "", true},
		{"TYPE_INT64", "TYPE_SINT64", true},
		{"TYPE_INT64", "TYPE_INT64 label: LABEL_REPEATED", true},
		{"number: 3", "number: 4", true},
		{"cents", "euros", true},
		{"NEW", "DONE", true},
		{id + state, state + id, false},
		{"a.proto", "b.proto", false},
	} {
		if changed := hash(strings.Replace(file, c.old, c.new, 1)) != hash(file); changed != c.changes {
			t.Errorf("%s to %s: changed is %t", c.old, c.new, changed)
		}
	}
	// Stored entries depend on it, so it is the same in every release.
	if got, want := Codec[*timestamppb.Timestamp]().Name(), "knell.described/protobuf/ca7d7f9c144ffe03"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
