package follower

import (
	"fmt"
	"strings"
	"testing"

	"github.com/knell/knell/internal/testkit/testdb"
	"github.com/knell/knell/postgres/internal/decode"
)

func TestRowsNameTheirOldAndNewKeys(t *testing.T) {
	r := newRig(t, testdb.New(t, products, "CREATE TABLE other (id int)"), byBrand)
	f := r.start()
	r.want("*")
	r.does("INSERT INTO products VALUES (3, NULL)", "product:3")
	r.does("UPDATE products SET brand = 9 WHERE id = 1", "product:1", "#brand:7", "#brand:9")
	r.does("UPDATE products SET id = 4 WHERE id = 3", "product:3", "product:4")
	r.does("DELETE FROM products WHERE id = 2", "product:2", "#brand:8")
	r.does("INSERT INTO other VALUES (1); UPDATE other SET id = 2")
	r.does("BEGIN; DELETE FROM products; ROLLBACK")
	r.does("SET synchronous_commit = off; DELETE FROM products WHERE id = 4", "product:4")
	if s := f.Stats(); s.Transactions != 5 || s.Rows != 5 || s.Names != 9 || s.Position == 0 || s.State != Active {
		t.Errorf("stats are %+v", s)
	}
	f.wantCauses(decode.Start)
}

func TestCompositeKeysSchemasAndQuotedNames(t *testing.T) {
	r, _ := following(t, `CREATE SCHEMA "Sales.EU"; CREATE TABLE "Sales.EU"."Order ""Lines""" ("Order Id" int, line int, n int, PRIMARY KEY ("Order Id", line));
CREATE TABLE "Users" (id int PRIMARY KEY); CREATE TABLE users (id int PRIMARY KEY); CREATE TABLE carts (id int, code text NOT NULL);
CREATE UNIQUE INDEX by_code ON carts (code); ALTER TABLE carts REPLICA IDENTITY USING INDEX by_code`,
		`'"Sales.EU"."Order ""Lines"""': {keys: ['line:{"Order Id"}/{LINE}', "order:{{{Order Id}}}", "lines:all"]}
Users: {keys: ["user:{id}"]}
PUBLIC.Carts: {keys: ["cart:{code}"]}`)
	r.does(`INSERT INTO "Sales.EU"."Order ""Lines""" VALUES (5, 1, 0)`, "line:5/1", "order:{5}", "lines:all")
	r.does(`UPDATE "Sales.EU"."Order ""Lines""" SET n = 1`, "line:5/1", "order:{5}", "lines:all")
	r.does(`UPDATE "Sales.EU"."Order ""Lines""" SET line = 2`, "line:5/1", "line:5/2", "order:{5}", "lines:all")
	r.does(`INSERT INTO "Users" VALUES (1); INSERT INTO users VALUES (2)`, "user:1")
	r.does(`INSERT INTO carts VALUES (1, 'é'); UPDATE carts SET code = 'b'`, "cart:é", "cart:b")
}

func TestUpdatesOfOtherColumnsAreSkipped(t *testing.T) {
	r, _ := following(t, products, `products: {keys: ["product:{id}"], tags: ["brand:{brand}"], columns: [price]}`)
	r.does("UPDATE products SET views = views + 1, price = price")
	r.does("UPDATE products SET price = NULL WHERE id = 1", "product:1", "#brand:7")
	r.does("UPDATE products SET brand = 9 WHERE id = 2", "product:2", "#brand:8", "#brand:9")
	r.does("DELETE FROM products WHERE id = 1", "product:1", "#brand:7")
}

func TestTextForms(t *testing.T) {
	forms := []struct{ kind, value, want string }{
		{"bigint", "-9007199254740993", "-9007199254740993"},
		{"numeric(6,2)", "1.50", "1.5"},
		{"numeric(6,2)", "100", "100"},
		{"numeric", "100", "100"},
		{"char(6)", "ab", "ab"},
		{"varchar(6)", "ab ", "ab "},
		{"citext", "Ann@Example.ORG", "ann@example.org"},
		{"uuid", "A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"},
		{"timestamptz", "2026-03-01 12:00:00.50+05:30", "2026-03-01T06:30:00.5Z"},
		{"date", "2026-03-01", "2026-03-01"},
		{"boolean", "yes", "true"},
		{"boolean", "off", "false"},
		{"bytea", `\xDEAD`, "dead"},
		{"mood", "Glad", "Glad"},
		{"narrower", "x", "x"},
	}
	var columns, values, templates, want []string
	for i, form := range forms {
		columns, values = append(columns, fmt.Sprintf("c%d %s", i, form.kind)), append(values, "'"+form.value+"'")
		templates, want = append(templates, fmt.Sprintf(`"c%d:{c%[1]d}"`, i)), append(want, fmt.Sprintf("c%d:%s", i, form.want))
	}
	db := testdb.New(t, `CREATE EXTENSION citext; CREATE TYPE mood AS ENUM ('Glad'); CREATE DOMAIN code AS char(4); CREATE DOMAIN narrower AS code;
CREATE TABLE forms (`+strings.Join(columns, ",")+`); ALTER TABLE forms REPLICA IDENTITY FULL`)
	for _, setting := range []string{"TimeZone = 'Asia/Tokyo'", "DateStyle = 'German'", "bytea_output = 'escape'"} {
		db.Exec("ALTER DATABASE " + db.Name + " SET " + setting)
	}
	r := newRig(t, db, "forms: {keys: ["+strings.Join(templates, ",")+"]}")
	r.warm()
	r.does("INSERT INTO forms VALUES ("+strings.Join(values, ",")+")", want...)
}

func TestAnotherServerEncoding(t *testing.T) {
	admin := testdb.New(t)
	admin.Exec("CREATE DATABASE latin_" + admin.Name + " ENCODING 'LATIN1' TEMPLATE template0")
	db := testdb.Open(t, admin.Server, "latin_"+admin.Name, "SET client_encoding = 'UTF8'", `CREATE TABLE "cafés" ("clé" text PRIMARY KEY)`)
	r := newRig(t, db, `cafés: {keys: ["cafe:{clé}"]}`)
	r.warm()
	r.does(`INSERT INTO "cafés" VALUES ('crème')`, "cafe:crème")
}

func TestUnchangedToastedValues(t *testing.T) {
	slug := strings.Repeat("s", 200)
	r, f := following(t, `CREATE TABLE pages (slug text PRIMARY KEY, body text, n int, pad text) WITH (toast_tuple_target = 128);
ALTER TABLE pages ALTER slug SET STORAGE EXTERNAL, ALTER body SET STORAGE EXTERNAL, ALTER pad SET STORAGE PLAIN;
CREATE TABLE copies (LIKE pages INCLUDING ALL); ALTER TABLE copies REPLICA IDENTITY FULL;
INSERT INTO pages VALUES ('`+slug+`', repeat('b', 9000), 0, repeat('p', 3000)); INSERT INTO copies SELECT * FROM pages`,
		`pages: {keys: ["page:{slug}"]}
copies: {keys: ["copy:{slug}", "huge:{body}"], columns: [body]}`)
	if toasted := r.Text("SELECT reltoastrelid::regclass FROM pg_class WHERE relname = 'pages'"); r.Text("SELECT count(DISTINCT chunk_id) FROM "+toasted) != "2" {
		t.Fatal("the slug and the body are not both stored apart")
	}
	r.does("UPDATE pages SET n = 1", "page:"+slug)
	r.does("UPDATE copies SET n = 1")
	r.does("UPDATE copies SET body = body || 'c'", "copy:"+slug)
	f.wantCauses(decode.Start)
}

func TestRolledBackSavepointsOfALargeTransaction(t *testing.T) {
	db := testdb.New(t, products)
	db.Exec("ALTER DATABASE " + db.Name + " SET logical_decoding_work_mem = '64kB'")
	r := newRig(t, db, byID)
	r.warm()
	r.does(`BEGIN; SAVEPOINT a; UPDATE products SET price = 1 WHERE id = 1; RELEASE a; SAVEPOINT b;
INSERT INTO products SELECT generate_series(10, 5000); ROLLBACK TO b; INSERT INTO products VALUES (3); COMMIT`, "product:1", "product:3")
}

func TestAPreparedTransactionCountsFromItsCommit(t *testing.T) {
	r := newRig(t, testdb.Own(t, []string{"max_prepared_transactions=1"}, products), byID)
	r.warm()
	r.does("BEGIN; DELETE FROM products WHERE id = 1; PREPARE TRANSACTION 'a'")
	r.does("COMMIT PREPARED 'a'", "product:1")
}

func TestMessages(t *testing.T) {
	r := newRig(t, testdb.New(t, products), byID)
	emit := func(prefix, content string) string {
		return fmt.Sprintf("SELECT pg_logical_emit_message(true, '%s', '%s');", prefix, content)
	}
	off := r.warm()
	r.does(emit("knell.shop", `{"all":true}`))
	off.stop()

	r.cfg.Rules.Messages, r.cfg.tuning.maxNames = true, 5
	f := r.warm()
	r.does(emit("knell.shop", `{"tags":["brand:7"]}`)+emit("knell.shop", `{"keys":["a:1"],"soft":true}`), "#brand:7", "~a:1")
	r.does("BEGIN;" + emit("knell.shop", `{"all":true}`) + "ROLLBACK")
	r.does(emit("knell.other", `{"all":true}`) + emit(decode.HeartbeatPrefix, "forged 1 x"))
	r.does(`SELECT pg_logical_emit_message(false, 'knell.shop', '{"keys":["a:2"]}')`, "a:2")
	r.does(emit("knell.shop", `{"keys":["a:3"],"tag":"x"}`)+emit("knell.shop", "nonsense"), "a:3")
	r.does(strings.Repeat(emit("knell.shop", `{"keys":["a:4"]}`), 6), "*")
	if n := f.Stats().Malformed; n != 2 {
		t.Errorf("%d malformed messages, want 2", n)
	}
}

func TestALargeTransactionClearsOnlyItsTablesCaches(t *testing.T) {
	r := newRig(t, testdb.New(t, products, "CREATE TABLE users (id int PRIMARY KEY)"), byID+"\n"+`users: {keys: ["user:{id}"]}`)
	r.cfg.tuning.maxNames = 3
	f := r.warm()
	r.does("INSERT INTO products SELECT generate_series(3, 5)", "product:3", "product:4", "product:5")
	r.does("INSERT INTO products SELECT generate_series(10, 1009); INSERT INTO users VALUES (1)", "product:*", "user:1")
	r.does("DELETE FROM products WHERE id = 1", "product:1")
	if f.wantCauses(decode.Start, decode.Bulk); f.Stats().Rows != 1005 {
		t.Errorf("counted %d rows, want 1005", f.Stats().Rows)
	}
}
