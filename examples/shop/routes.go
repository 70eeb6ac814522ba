package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strconv"
	"strings"

	"github.com/knell/knell"
)

const (
	maxBodyBytes = 16 << 10
	maxBatch     = 100
)

var errBadRequest = errors.New("bad request")

func routes(c *catalogue) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /products/{id}", handler(c.handleGet))
	mux.Handle("GET /products", handler(c.handleBatch))
	mux.Handle("PUT /products/{id}", handler(c.handlePutProduct))
	mux.Handle("PUT /brands/{id}", handler(c.handlePutBrand))
	return mux
}

type handler func(http.ResponseWriter, *http.Request) error

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch err := h(w, r); {
	case err == nil:
	case errors.Is(err, knell.ErrNotFound):
		http.Error(w, "there is no such product", http.StatusNotFound)
	case errors.Is(err, errBadRequest), errors.Is(err, errNoBrand):
		http.Error(w, err.Error(), http.StatusBadRequest)
	default:
		slog.Error("request failed", "route", r.Pattern, "error", err)
		http.Error(w, "internal error", http.StatusInternalServerError)
	}
}

func (c *catalogue) handleGet(w http.ResponseWriter, r *http.Request) error {
	id, err := parseID(r.PathValue("id"))
	if err != nil {
		return err
	}
	item, err := c.products.GetItem(r.Context(), id)
	w.Header().Set("X-Cache", item.Tier.String())
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	return json.NewEncoder(w).Encode(item.Value)
}

func (c *catalogue) handleBatch(w http.ResponseWriter, r *http.Request) error {
	fields := strings.Split(r.FormValue("ids"), ",")
	if len(fields) > maxBatch {
		return fmt.Errorf("%w: %d ids, over the limit of %d", errBadRequest, len(fields), maxBatch)
	}
	ids := make([]int, len(fields))
	for i, field := range fields {
		var err error
		if ids[i], err = parseID(field); err != nil {
			return err
		}
	}
	found, err := c.products.GetMany(r.Context(), ids...)
	if err != nil {
		return err
	}
	list := []Product{}
	for _, id := range ids {
		if p, ok := found[id]; ok {
			list = append(list, p)
		}
	}
	w.Header().Set("Content-Type", "application/json")
	return json.NewEncoder(w).Encode(list)
}

func (c *catalogue) handlePutProduct(w http.ResponseWriter, r *http.Request) (err error) {
	var p Product
	if err := readJSON(w, r, &p); err != nil {
		return err
	}
	if p.ID, err = parseID(r.PathValue("id")); err != nil {
		return err
	}
	if p.Name == "" || p.Cents <= 0 {
		return fmt.Errorf("%w: a product needs a name, and cents above 0", errBadRequest)
	}
	return c.putProduct(r.Context(), p)
}

func (c *catalogue) handlePutBrand(w http.ResponseWriter, r *http.Request) error {
	var brand struct {
		Name string `json:"name"`
	}
	if err := readJSON(w, r, &brand); err != nil {
		return err
	}
	id, err := parseID(r.PathValue("id"))
	if err != nil {
		return err
	}
	if brand.Name == "" {
		return fmt.Errorf("%w: a brand needs a name", errBadRequest)
	}
	return c.putBrand(r.Context(), id, brand.Name)
}

func parseID(text string) (int, error) {
	id, err := strconv.Atoi(text)
	if err != nil {
		return 0, fmt.Errorf("%w: id %.20q is not an integer", errBadRequest, text)
	}
	return id, nil
}

func readJSON[T any](w http.ResponseWriter, r *http.Request, into *T) error {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBodyBytes))
	if err == nil {
		err = json.Unmarshal(body, into)
	}
	if err != nil {
		return fmt.Errorf("%w: body: %w", errBadRequest, err)
	}
	return nil
}
