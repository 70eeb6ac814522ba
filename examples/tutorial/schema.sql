CREATE TABLE brands (id int PRIMARY KEY, name text NOT NULL);
CREATE TABLE products (id int PRIMARY KEY, name text NOT NULL, cents int NOT NULL, brand int NOT NULL REFERENCES brands);
INSERT INTO brands VALUES (1, 'Acme'), (2, 'Brio');
INSERT INTO products VALUES (1, 'Kettle', 2400, 1), (2, 'Lamp', 1800, 2);
