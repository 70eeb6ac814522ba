package follower

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/knell/knell/internal/limits"
	"github.com/knell/knell/internal/testkit/testdb"
	"github.com/knell/knell/internal/testkit/testenv"
	"github.com/knell/knell/postgres/internal/decode"
)

const (
	orders = `CREATE TABLE orders (id int PRIMARY KEY, buyer int) PARTITION BY RANGE (id);
CREATE TABLE low PARTITION OF orders FOR VALUES FROM (0) TO (100);
CREATE TABLE high (buyer int, id int NOT NULL); ALTER TABLE orders ATTACH PARTITION high FOR VALUES FROM (100) TO (200)`
	ordersByID = `orders: {keys: ["order:{id}"]}`
)

func (r *rig) refused(want ...string) error {
	r.t.Helper()
	err := New(r.cfg).Prepare(testenv.Context(r.t))
	for _, text := range want {
		if err == nil || !strings.Contains(err.Error(), text) {
			r.t.Errorf("got error %v, want one with %q", err, text)
		}
	}
	return err
}

func TestMistakesAreRefusedAtStart(t *testing.T) {
	r := newRig(t, testdb.New(t, orders, `CREATE TABLE plain (id int PRIMARY KEY, brand int, weight float8, made timestamp, twice int GENERATED ALWAYS AS (id * 2) STORED);
CREATE TABLE keyless (id int); CREATE TABLE deferred (id int PRIMARY KEY DEFERRABLE); CREATE UNLOGGED TABLE scratch (id int PRIMARY KEY);
CREATE VIEW seen AS SELECT 1 id; CREATE MATERIALIZED VIEW kept AS SELECT 1 id; CREATE SCHEMA sales; CREATE TABLE sales.leads (id int PRIMARY KEY);
CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false); CREATE TABLE mails (id text COLLATE caseless PRIMARY KEY)`), byID)
	for tables, want := range map[string][]string{
		`nothing: {keys: ["a:{id}"]}`:                      {"rules.yaml, line 3", "no table public.nothing"},
		`leads: {keys: ["a:{id}"]}`:                        {"did you mean sales.leads?"},
		"plain:\n  keys:\n  - a:{id}\n  - a:{idd}":         {"line 6", `no column "idd"; it has id, brand`},
		"plain:\n  keys: a:{id}\n  tags: b:{brand}":        {"line 5", "ALTER TABLE public.plain REPLICA IDENTITY FULL;"},
		`plain: {keys: ["a:{id}"], columns: [weight]}`:     {`old value of column "weight"`},
		`orders: {tags: ["b:{buyer}"]}`:                    {"ALTER TABLE public.low REPLICA IDENTITY FULL;", "ALTER TABLE public.high REPLICA IDENTITY FULL;"},
		`plain: {keys: ["a:{weight}", "b:{made}"]}`:        {"double precision, which has no one text form", "timestamp without time zone"},
		`plain: {keys: ["a:{twice}"]}`:                     {"is generated"},
		`mails: {keys: ["a:{id}"]}`:                        {"nondeterministic collation"},
		`keyless: {keys: ["a:all"]}`:                       {"would make its updates fail"},
		`deferred: {keys: ["a:{id}"]}`:                     {"would make its updates fail"},
		`scratch: {keys: ["a:{id}"]}`:                      {"ALTER TABLE public.scratch SET LOGGED;"},
		"seen: {keys: 'a:{id}'}\nkept: {keys: ['a:{id}']}": {"line 3: public.seen is a view", "line 4: public.kept is a materialized view"},
	} {
		r.rules(tables)
		if err := r.refused(want...); !errors.Is(err, limits.ErrInvalid) {
			t.Errorf("%v is not ErrInvalid", err)
		}
	}
	if n := r.Text("SELECT count(*) FROM pg_publication"); n != "0" {
		t.Errorf("%s publications were made", n)
	}
}

// cure returns the SQL at the end of an error.
func cure(err error) string {
	_, sql, _ := strings.Cut(err.Error(), ":\n")
	return sql
}

func TestARoleWithFewRightsIsToldWhatToRun(t *testing.T) {
	db := testdb.New(t, products, orders)
	db.Exec("CREATE ROLE " + db.Name + " LOGIN")
	r := newRig(t, db, byID)
	r.cfg.Primary = server(t, strings.Replace(db.URL, "postgres@", db.Name+"@", 1))
	db.Exec(cure(r.refused("may not replicate")))
	db.Exec(cure(r.refused("CREATE PUBLICATION knell_shop_main_")))
	r.rules(byID + "\n" + ordersByID)
	db.Exec(cure(r.refused("ADD TABLE ONLY public.orders")))
	f := r.warm()
	second := r.start()
	second.await(Standby, "")
	r.does("DELETE FROM products WHERE id = 1", "product:1")
	second.stop() // Both would start again below, and either might lead.

	// It cannot publish the new table, so it gives no proof, and still invalidates for the rest.
	r.Exec("DROP TABLE products;" + products)
	f.await(Failing, "ADD TABLE ONLY public.products")
	since := time.Now()
	r.ns.take()
	r.Exec("INSERT INTO orders VALUES (1)")
	testenv.Eventually(t, "the order's key", func() bool { return strings.Contains(strings.Join(r.ns.take(), " "), "order:1") })
	if r.ns.HasProof(since) {
		t.Error("it gave a proof while a table was not in the feed")
	}
}

func TestChangesThatLogNoRows(t *testing.T) {
	r, f := following(t, products+"; CREATE TYPE mood AS ENUM ('glad'); CREATE TABLE users (id int PRIMARY KEY, mood mood)", byID+"\n"+`users: {keys: ["user:{id}"]}`)
	r.does("ALTER TABLE products ALTER price TYPE int USING price * 2", "product:*")
	r.does("ALTER TABLE products ADD COLUMN stock int DEFAULT 5", "product:*")
	r.does("ALTER TABLE products DROP COLUMN stock, ADD COLUMN stock int DEFAULT 6", "product:*")
	r.does("CREATE INDEX ON products (brand); ANALYZE products")
	r.does("ALTER TYPE mood RENAME VALUE 'glad' TO 'happy'", "user:*")
	f.wantCauses(decode.Start, decode.Schema)
	r.clears("TRUNCATE products", "product:*")
	f.wantCauses(decode.Start, decode.Schema, decode.Truncate)
}

// A loader may have read the other table meanwhile.
func TestATableThatIsSwappedOutAndBackBetweenHeartbeatsClears(t *testing.T) {
	r, _ := following(t, products+"; CREATE TABLE draft (LIKE products INCLUDING ALL)", byID)
	const swap = "ALTER TABLE products RENAME TO x; ALTER TABLE draft RENAME TO products; ALTER TABLE x RENAME TO draft;"
	r.does(swap+swap, "product:*")
	r.does("GRANT SELECT ON products TO PUBLIC; ALTER TABLE products SET (fillfactor = 90)")
}

func TestChildTables(t *testing.T) {
	r, _ := following(t, products+"; CREATE TABLE books (isbn text, PRIMARY KEY (id)) INHERITS (products)", byID)
	r.does("INSERT INTO books VALUES (3)", "product:3")
	r.clears("CREATE TABLE pens (PRIMARY KEY (id)) INHERITS (products); INSERT INTO pens VALUES (4)", "product:*")
	r.does("UPDATE products SET price = 1 WHERE id > 2", "product:3", "product:4")
	r.does("ALTER TABLE books NO INHERIT products", "product:*")
}

func TestATableLockedByAMigrationHoldsNothingUp(t *testing.T) {
	r, _ := following(t, products+";"+orders, byID+"\n"+ordersByID)
	r.Session().Exec("BEGIN; LOCK orders")
	r.does("DELETE FROM products WHERE id = 1", "product:1")
}

func TestRowsThatTheRulesNoLongerFitClear(t *testing.T) {
	r, f := following(t, products, `products: {keys: ["product:{id}", "brand:{brand}"]}`)
	r.does("ALTER TABLE products REPLICA IDENTITY DEFAULT")
	r.does("INSERT INTO products VALUES (3, 9)", "product:3", "brand:9")
	r.does("UPDATE products SET brand = 1 WHERE id = 3", "product:*", "brand:*")
	r.does("ALTER TABLE products REPLICA IDENTITY FULL, DROP COLUMN brand", "product:*", "brand:*")
	r.does("INSERT INTO products VALUES (4)", "product:*", "brand:*")
	f.wantCauses(decode.Start, decode.Schema, decode.Incomplete)
}

func TestPartitions(t *testing.T) {
	r, f := following(t, orders, ordersByID)
	r.does("INSERT INTO orders VALUES (1, 7), (101, 8)", "order:1", "order:101")
	r.does("UPDATE orders SET id = 102 WHERE id = 1", "order:1", "order:102")
	r.clears("TRUNCATE low", "order:*")
	r.does("CREATE TABLE top (id int PRIMARY KEY, buyer int); INSERT INTO top VALUES (201)")
	r.does("ALTER TABLE orders ATTACH PARTITION top FOR VALUES FROM (200) TO (300)", "order:*")
	r.does("DELETE FROM top", "order:201")
	r.does("ALTER TABLE orders DETACH PARTITION top; INSERT INTO top VALUES (202); ALTER TABLE orders ATTACH PARTITION top FOR VALUES FROM (200) TO (300)", "order:*")
	r.does("ALTER TABLE orders DETACH PARTITION top", "order:*")
	r.does("DELETE FROM top")
	r.does("DROP TABLE high", "order:*")
	r.clears("CREATE TABLE brief PARTITION OF orders DEFAULT; INSERT INTO orders VALUES (999); DROP TABLE brief", "order:*")
	f.wantCauses(decode.Start, decode.Schema, decode.Truncate)
}

func TestATableWithNoIdentityIsNeverLeftPublished(t *testing.T) {
	r, f := following(t, `CREATE TABLE visits (page int) PARTITION BY LIST (page); CREATE TABLE one PARTITION OF visits FOR VALUES IN (1);
ALTER TABLE one REPLICA IDENTITY FULL`, `visits: {keys: ["visits:{page}"]}`)
	r.Exec("CREATE TABLE two PARTITION OF visits FOR VALUES IN (2); INSERT INTO visits VALUES (2); UPDATE visits SET page = page")
	f.await(Failing, "ALTER TABLE public.two REPLICA IDENTITY FULL")
	r.Exec("DELETE FROM visits", "ALTER TABLE two REPLICA IDENTITY FULL")
	r.sync()
	r.ns.take()
	r.does("INSERT INTO visits VALUES (2)", "visits:2")

	r.Exec("ALTER TABLE one REPLICA IDENTITY NOTHING")
	r.Await("SELECT string_agg(tablename, ',') FROM pg_publication_tables", "two")
	r.Exec("INSERT INTO visits VALUES (1); DELETE FROM visits")
}

func TestATableOrPublicationThatLeavesTheFeedIsBroughtBack(t *testing.T) {
	r, f := following(t, products, byID)
	for _, edit := range []string{
		"DROP TABLE products;" + products,
		"ALTER TABLE products RENAME TO former;" + products,
		"DROP PUBLICATION $1",
		"ALTER PUBLICATION $1 SET (publish = 'insert')",
		"ALTER PUBLICATION $1 SET (publish_via_partition_root)",
		"ALTER PUBLICATION $1 SET TABLE products WHERE (id > 5)",
		"ALTER PUBLICATION $1 DROP TABLE products; UPDATE products SET price = 1; ALTER PUBLICATION $1 ADD TABLE products",
	} {
		r.clears(strings.ReplaceAll(edit, "$1", f.publication), "product:*")
		r.does("UPDATE products SET price = price + 1 WHERE id = 1", "product:1")
	}
	f.wantCauses(decode.Start, decode.Publication)
	if got := r.Text("SELECT string_agg(tablename, ',') FROM pg_publication_tables"); got != "products" {
		t.Errorf("the publication has %s", got)
	}
}

// Rows that were written before their table was published are in no stream.
func TestTheFirstClearWaitsForOpenTransactions(t *testing.T) {
	r := newRig(t, testdb.Own(t, nil, products), byID)
	writer := r.Session()
	writer.Exec("BEGIN; UPDATE products SET price = 1")
	r.start()
	r.Await("SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'walsender' AND wait_event = 'transactionid'", "1")
	if got := r.ns.take(); len(got) > 0 {
		t.Fatalf("invalidated %q before the commit", got)
	}
	writer.Exec("COMMIT")
	r.want("product:*")
}
