// Package catalog holds the rules against PostgreSQL's catalogue: what their
// tables look like, what is wrong with them, and what the publication needs.
package catalog

import (
	"context"
	"crypto/sha256"
	_ "embed" // for the query
	"encoding/json"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/knell/knell/postgres/internal/rules"
)

// Catalog is what the catalogue said at one moment. It is never changed.
type Catalog struct {
	// Tables has one for each of the rules' tables, in their order.
	Tables []Table
	// Publication is nil if there is none.
	Publication *Publication
	// StandbyNames is the setting synchronous_standby_names.
	StandbyNames string

	rules       *rules.Rules
	publication string
	hash        string
}

// Table is a table that a rule names.
type Table struct {
	Rule *rules.Table `json:"-"`
	// Relations are the table itself, then its partitions or children. There are none if it does not exist.
	Relations []Relation
	// Elsewhere is a table of much the same name, if this one does not exist.
	Elsewhere string
	// Key is the primary key.
	Key     []string
	Columns []Column
}

// Relation is a row of pg_class.
type Relation struct {
	OID uint32
	// SQL is the qualified and quoted name.
	SQL    string
	Kind   string
	Logged bool
	// Version changes when it is rewritten, renamed, or attached to its parent again.
	Version string
	// The log has the old values of all columns if Full, and else those of Identity.
	Full     bool
	Identity []string
}

// Kinds of relation.
const (
	ordinary    = "r"
	partitioned = "p"
)

// publishable is false for a table whose updates would fail if it were published.
func (r Relation) publishable() bool {
	return r.Kind == ordinary && r.Logged && (r.Full || len(r.Identity) > 0)
}

// leaves returns the relations that hold rows.
func leaves(relations []Relation) []Relation {
	return slices.DeleteFunc(slices.Clone(relations), func(r Relation) bool { return r.Kind == partitioned })
}

// Column is a row of pg_attribute.
type Column struct {
	Name      string
	Number    int
	Type      uint32
	TypeName  string
	Generated bool
	// Base is the name of the type below any domains.
	Base    string
	Builtin bool
	// Loose is set if its collation takes different texts to be equal.
	Loose bool
	// Labels are those of an enum, or of an array's enum.
	Labels []string
}

//go:embed describe.sql
var describe string

// Read describes the rules' tables and the publication.
func Read(ctx context.Context, conn *pgx.Conn, r *rules.Rules, publication string) (*Catalog, error) {
	return (&Catalog{rules: r, publication: publication}).Refresh(ctx, conn)
}

// Refresh reads the catalogue again. It returns c itself if nothing has changed.
func (c *Catalog) Refresh(ctx context.Context, conn *pgx.Conn) (*Catalog, error) {
	var names [4][]string
	for _, t := range c.rules.Tables {
		for i, name := range [...]string{t.Schema.Text, t.Schema.Folded(), t.Name.Text, t.Name.Folded()} {
			names[i] = append(names[i], name)
		}
	}
	next := &Catalog{rules: c.rules, publication: c.publication}
	var text []byte
	err := conn.QueryRow(ctx, describe, names[0], names[1], names[2], names[3], c.publication, c.hash).Scan(&next.hash, &text)
	if err == nil && text == nil {
		return c, nil
	} else if err == nil {
		err = json.Unmarshal(text, next)
	}
	if err != nil {
		return nil, fmt.Errorf("read the catalogue: %w", err)
	}
	for i := range next.Tables {
		next.Tables[i].Rule = c.rules.Tables[i]
	}
	return next, nil
}

// Column returns the column that a rule means.
func (t Table) Column(name rules.Name) (Column, bool) {
	names := make([]string, len(t.Columns))
	for i, c := range t.Columns {
		names[i] = c.Name
	}
	if i := name.Index(names); i >= 0 {
		return t.Columns[i], true
	}
	return Column{}, false
}

// Fingerprint changes with whatever can change the table's rows and log none.
func (t Table) Fingerprint() string {
	h := sha256.New()
	for _, r := range t.Relations {
		fmt.Fprintln(h, r.OID, r.Version, r.Logged)
	}
	for _, c := range t.Columns {
		fmt.Fprintf(h, "%q %d %d %q %q\n", c.Name, c.Number, c.Type, c.TypeName, c.Labels)
	}
	return fmt.Sprintf("%x", h.Sum(nil))
}

// Fingerprint is that of every table and of the publication, whatever the rules' order.
func (c *Catalog) Fingerprint() string {
	prints := []string{c.Publication.Fingerprint()}
	for _, t := range c.Tables {
		prints = append(prints, t.Fingerprint())
	}
	slices.Sort(prints)
	return fmt.Sprintf("%x", sha256.Sum256(fmt.Append(nil, prints)))
}
