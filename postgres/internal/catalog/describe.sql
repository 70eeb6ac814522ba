-- Describes the rules' tables and the publication, or gives NULL if the hash of the
-- description is still $6. It runs at each heartbeat, and locks none of the tables.
WITH RECURSIVE
root AS (
  SELECT w.n, w.name, w.folded, (
    SELECT c.oid FROM pg_class c JOIN pg_namespace s ON s.oid = c.relnamespace
    WHERE c.relname IN (w.name, w.folded) AND s.nspname IN (w.schema, w.folded_schema)
    ORDER BY s.nspname = w.schema DESC, c.relname = w.name DESC LIMIT 1) AS oid
  FROM unnest($1::name[], $2::name[], $3::name[], $4::name[]) WITH ORDINALITY w(schema, folded_schema, name, folded, n)
),
listed AS (
  SELECT r.* FROM pg_publication_rel r JOIN pg_publication p ON p.oid = r.prpubid WHERE p.pubname = $5::name
),
tree(top, oid, link) AS (
  SELECT oid, oid, '' FROM (SELECT oid FROM root UNION SELECT prrelid FROM listed) tops
  UNION
  SELECT tree.top, i.inhrelid, i.xmin::text FROM tree JOIN pg_inherits i ON i.inhparent = tree.oid
),
relation AS (
  SELECT tree.top, c.oid, json_build_object(
    'OID', c.oid::int8, 'SQL', c.oid::regclass::text, 'Kind', c.relkind, 'Logged', c.relpersistence = 'p',
    -- A rename changes the row type too, which a grant or an index does not.
    'Version', concat_ws('/', c.relfilenode, tree.link, (SELECT xmin FROM pg_type WHERE oid = c.reltype)), 'Full', c.relreplident = 'f',
    'Identity', (
      SELECT json_agg(a.attname ORDER BY a.attnum) FROM pg_index i
      JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum = ANY (i.indkey[0:i.indnkeyatts - 1])
      WHERE i.indrelid = c.oid AND i.indisvalid AND i.indimmediate
        AND CASE c.relreplident WHEN 'd' THEN i.indisprimary WHEN 'i' THEN i.indisreplident END)) AS description
  FROM tree, LATERAL (SELECT * FROM pg_class WHERE oid = tree.oid OFFSET 0) c
),
family AS (
  SELECT top, json_agg(description ORDER BY oid <> top, oid) AS relations FROM relation GROUP BY top
),
whole AS MATERIALIZED (SELECT json_build_object(
  'StandbyNames', current_setting('synchronous_standby_names'),
  'Tables', (SELECT json_agg(json_build_object(
    'Relations', (SELECT relations FROM family WHERE top = root.oid),
    'Elsewhere', CASE WHEN root.oid IS NULL THEN (
      SELECT min(c.oid::regclass::text) FROM pg_class c WHERE lower(c.relname) = lower(root.name) AND c.relkind IN ('r', 'p')) END,
    'Key', (
      SELECT json_agg(a.attname ORDER BY array_position(i.indkey::int2[], a.attnum)) FROM pg_index i
      JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = ANY (i.indkey[0:i.indnkeyatts - 1])
      WHERE i.indrelid = root.oid AND i.indisprimary AND i.indimmediate),
    'Columns', (
      SELECT json_agg(json_build_object(
        'Name', a.attname, 'Number', a.attnum, 'Type', a.atttypid::int8, 'TypeName', format_type(a.atttypid, a.atttypmod),
        'Generated', a.attgenerated <> '', 'Base', base.typname, 'Builtin', base.typnamespace = 'pg_catalog'::regnamespace,
        'Loose', (SELECT NOT collisdeterministic FROM pg_collation WHERE oid = a.attcollation),
        'Labels', (SELECT json_agg(enumlabel ORDER BY oid) FROM pg_enum WHERE enumtypid IN (base.oid, base.typelem))) ORDER BY a.attnum)
      FROM pg_attribute a, LATERAL (
        WITH RECURSIVE chain AS (
          SELECT oid, typname, typnamespace, typelem, typbasetype FROM pg_type WHERE oid = a.atttypid
          UNION ALL
          SELECT t.* FROM chain, LATERAL (
            SELECT oid, typname, typnamespace, typelem, typbasetype FROM pg_type WHERE oid = chain.typbasetype OFFSET 0) t)
        SELECT * FROM chain WHERE typbasetype = 0) base
      WHERE a.attrelid = root.oid AND a.attnum > 0 AND NOT a.attisdropped)) ORDER BY root.n) FROM root),
  'Publication', (
    SELECT json_build_object(
      'Version', p.oid || '/' || p.xmin,
      'Unlisted', p.puballtables OR EXISTS (SELECT FROM pg_publication_namespace WHERE pnpubid = p.oid),
      'Complete', p.pubinsert AND p.pubupdate AND p.pubdelete AND p.pubtruncate AND NOT p.pubviaroot,
      'Entries', (SELECT json_agg(json_build_object(
        'ID', l.oid::int8, 'Filtered', l.prqual IS NOT NULL OR l.prattrs IS NOT NULL, 'Relations', f.relations) ORDER BY l.oid)
        FROM listed l JOIN family f ON f.top = l.prrelid))
    FROM pg_publication p WHERE p.pubname = $5::name))::text AS text)
SELECT md5(text), CASE WHEN md5(text) <> $6 THEN text END FROM whole
