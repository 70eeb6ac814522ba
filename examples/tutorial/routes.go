package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"

	"github.com/knell/knell"
)

func (s *shop) routes() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /products/{id}", show(s.products))
	mux.Handle("GET /pages/{id}", show(s.pages))
	mux.Handle("POST /products/{id}", update(s.setPrice, "cents"))
	mux.Handle("POST /brands/{id}", update(s.renameBrand, "name"))
	return mux
}

func show[V any](cache *knell.Cache[int, V]) handler {
	return func(r *http.Request, id int) (string, error) {
		item, err := cache.GetItem(r.Context(), id)
		return fmt.Sprintf("%v (%v)", item.Value, item.Tier), err
	}
}

func update(write func(context.Context, int, string) error, field string) handler {
	return func(r *http.Request, id int) (string, error) {
		// A client that hangs up must not come between the write and its invalidation.
		return "saved", write(context.WithoutCancel(r.Context()), id, r.FormValue(field))
	}
}

type handler func(r *http.Request, id int) (string, error)

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	id, err := strconv.Atoi(r.PathValue("id"))
	if err != nil {
		http.Error(w, "the id must be a number", http.StatusBadRequest)
	} else if text, err := h(r, id); errors.Is(err, knell.ErrNotFound) {
		http.NotFound(w, r)
	} else if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
	} else {
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		fmt.Fprintln(w, text)
	}
}
