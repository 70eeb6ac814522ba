package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"net/url"

	_ "modernc.org/sqlite"
)

var errNoBrand = errors.New("there is no such brand")

// Product is what the shop serves and caches. It is a join of two rows, so a
// change to either must invalidate it.
type Product struct {
	ID      int    `json:"id"`
	Name    string `json:"name"`
	Cents   int    `json:"cents"`
	BrandID int    `json:"brand_id"`
	Brand   string `json:"brand"`
}

const schema = `
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS brands (id INTEGER PRIMARY KEY, name TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS products (
	id INTEGER PRIMARY KEY, name TEXT NOT NULL, cents INTEGER NOT NULL, brand_id INTEGER NOT NULL REFERENCES brands
);
INSERT OR IGNORE INTO brands VALUES (1, 'Acme'), (2, 'Brio');
INSERT OR IGNORE INTO products VALUES (1, 'Kettle', 2500, 1), (2, 'Toaster', 3900, 1), (3, 'Teapot', 1800, 2);
COMMIT;`

// store is the database. It knows nothing of the cache.
type store struct{ *sql.DB }

func openStore(ctx context.Context, path string) (store, error) {
	// The processes share the file, so each waits for the others' locks.
	db, err := sql.Open("sqlite", "file:"+url.PathEscape(path)+"?_pragma=busy_timeout(10000)&_txlock=immediate")
	if err != nil {
		return store{}, err
	}
	if _, err := db.ExecContext(ctx, schema); err != nil {
		return store{}, errors.Join(err, db.Close())
	}
	return store{db}, nil
}

func (s store) products(ctx context.Context, ids []int) (map[int]Product, error) {
	list, err := json.Marshal(ids)
	if err != nil {
		return nil, err
	}
	rows, err := s.QueryContext(ctx, `
		SELECT p.id, p.name, p.cents, b.id, b.name FROM products p JOIN brands b ON b.id = p.brand_id
		WHERE p.id IN (SELECT value FROM json_each(?))`, string(list))
	if err != nil {
		return nil, err
	}
	defer func() { _ = rows.Close() }()
	found := make(map[int]Product, len(ids))
	for rows.Next() {
		var p Product
		if err := rows.Scan(&p.ID, &p.Name, &p.Cents, &p.BrandID, &p.Brand); err != nil {
			return nil, err
		}
		found[p.ID] = p
	}
	return found, rows.Err()
}

func saveProduct(ctx context.Context, tx *sql.Tx, p Product) error {
	var known bool
	if err := tx.QueryRowContext(ctx, `SELECT EXISTS (SELECT 1 FROM brands WHERE id = ?)`, p.BrandID).Scan(&known); err != nil {
		return err
	}
	if !known {
		return errNoBrand
	}
	_, err := tx.ExecContext(ctx, `INSERT OR REPLACE INTO products VALUES (?, ?, ?, ?)`, p.ID, p.Name, p.Cents, p.BrandID)
	return err
}

func saveBrand(ctx context.Context, tx *sql.Tx, id int, name string) error {
	_, err := tx.ExecContext(ctx, `INSERT OR REPLACE INTO brands VALUES (?, ?)`, id, name)
	return err
}
