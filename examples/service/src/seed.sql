CREATE TABLE IF NOT EXISTS products (
    id    INTEGER PRIMARY KEY,
    name  TEXT    NOT NULL,
    cents INTEGER NOT NULL
);

INSERT OR IGNORE INTO products VALUES
    (1, 'Kettle', 2500),
    (2, 'Teapot', 1800),
    (3, 'Mug', 600),
    (4, 'Strainer', 350);
