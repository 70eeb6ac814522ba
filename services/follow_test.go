package services

import (
	"testing"
	"time"

	"github.com/knell/knell"
	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/instance"
	"github.com/knell/knell/internal/testkit/testenv"
)

func TestReaderCanAskForTheBoundOfASource(t *testing.T) {
	r := start(t, serving("shop"))
	r.put("a", "old").is(200)
	get := func(target string) answer { return r.do("GET", "/v1/shop/entries/"+target, "") }
	const loose, tight = "a?follow=main&max_lag_ms=7200000", "a?follow=main&max_lag_ms=1000"
	if get(tight).fails(api.CodeMiss, `No follower of the source "main"`).header.Get(api.HeaderFill) == "" {
		t.Fatal("the miss cannot be filled")
	}

	follower := instance.Of(r.library(knell.Config{Namespace: "shop", AdoptSettings: true}))
	follower.Prove("main", time.Now().Add(-time.Hour))
	testenv.Eventually(t, "the proof", func() bool { return get(loose).status == 200 })
	get(loose).holds("old")
	get(tight).fails(api.CodeMiss, "within 1s")
	get("a").holds("old")
	batch := r.do("POST", "/v1/shop/batch/get", `{"keys":["a"],"follow":"main"}`)
	contains(t, batch.body, "within 5s")

	for query, cause := range map[string]string{
		"follow=": "source: it is empty", "follow=a.b": "source", "max_lag_ms=900": "needs follow", "follow=main&max_lag_ms=5": "500ms",
	} {
		get("a?"+query).fails(api.CodeInvalid, cause)
	}
}
