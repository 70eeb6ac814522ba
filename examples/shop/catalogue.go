package main

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/knell/knell"
)

// catalogue puts the cache in front of the store.
type catalogue struct {
	db       store
	client   *knell.Client
	products *knell.Cache[int, Product]
}

func newCatalogue(db store, client *knell.Client) (*catalogue, error) {
	products, err := knell.New(client, "product", knell.Options[int, Product]{
		TTL:         time.Hour,
		NotFoundTTL: 5 * time.Minute,
		// Get uses this loader too. An id that it leaves out is cached as absent.
		LoadMany: func(ctx context.Context, ids []int) (map[int]Product, error) {
			found, err := db.products(ctx, ids)
			for id, p := range found {
				knell.TagKey(ctx, id, brandTag(p.BrandID))
			}
			return found, err
		},
	})
	return &catalogue{db, client, products}, err
}

func brandTag(id int) string { return "brand:" + strconv.Itoa(id) }

// putProduct invalidates instead of calling Set: two writers can reach the cache
// in the opposite order to that of their commits, and the older value would stay.
func (c *catalogue) putProduct(ctx context.Context, p Product) error {
	tx, err := c.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	if err := saveProduct(ctx, tx, p); err != nil {
		return err
	}
	// A commit that reports an error may still have happened.
	err = tx.Commit()
	return errors.Join(err, c.products.Invalidate(context.WithoutCancel(ctx), p.ID))
}

// putBrand need not know which products show the brand's name.
func (c *catalogue) putBrand(ctx context.Context, id int, name string) error {
	tx, err := c.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	if err := saveBrand(ctx, tx, id, name); err != nil {
		return err
	}
	err = tx.Commit()
	return errors.Join(err, c.client.InvalidateTags(context.WithoutCancel(ctx), brandTag(id)))
}
