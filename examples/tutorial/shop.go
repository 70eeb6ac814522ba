package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/knell/knell"
)

type product struct {
	Brand, Name string
	Cents       int
}

type shop struct {
	db       *pgxpool.Pool
	client   *knell.Client
	products *knell.Cache[int, product]
	pages    *knell.Cache[int, string]
}

func newShop(db *pgxpool.Pool, client *knell.Client, follow string) (s *shop, err error) {
	s = &shop{db: db, client: client}
	s.products, err = knell.New(client, "product", knell.Options[int, product]{TTL: time.Hour, Load: s.loadProduct, Follow: follow})
	if err != nil {
		return nil, err
	}
	s.pages, err = knell.New(client, "page", knell.Options[int, string]{TTL: time.Hour, Load: s.renderPage})
	return s, err
}

func (s *shop) loadProduct(ctx context.Context, id int) (p product, err error) {
	var brand int
	err = s.db.QueryRow(ctx, "SELECT b.id, b.name, p.name, p.cents FROM products p JOIN brands b ON b.id = p.brand WHERE p.id = $1", id).
		Scan(&brand, &p.Brand, &p.Name, &p.Cents)
	if errors.Is(err, pgx.ErrNoRows) {
		return p, knell.ErrNotFound
	}
	knell.Tag(ctx, fmt.Sprint("brand:", brand))
	return p, err
}

func (s *shop) renderPage(ctx context.Context, id int) (string, error) {
	p, err := s.products.Get(ctx, id)
	return fmt.Sprintf("The %s by %s costs %d cents.", p.Name, p.Brand, p.Cents), err
}

func (s *shop) setPrice(ctx context.Context, id int, cents string) error {
	_, err := s.db.Exec(ctx, "UPDATE products SET cents = $2 WHERE id = $1", id, cents)
	return errors.Join(err, s.products.Invalidate(ctx, id))
}

func (s *shop) renameBrand(ctx context.Context, id int, name string) error {
	_, err := s.db.Exec(ctx, "UPDATE brands SET name = $2 WHERE id = $1", id, name)
	return errors.Join(err, s.client.InvalidateTags(ctx, fmt.Sprint("brand:", id)))
}
