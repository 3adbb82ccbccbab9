-- Format 1. Times are microseconds since 1970.

CREATE TABLE documents (key TEXT PRIMARY KEY, body TEXT NOT NULL, expires INTEGER) WITHOUT ROWID, STRICT;
CREATE INDEX documents_by_expiry ON documents (expires) WHERE expires IS NOT NULL;

CREATE TABLE lists (list TEXT, member TEXT, PRIMARY KEY (list, member)) WITHOUT ROWID, STRICT;

CREATE TABLE buckets (key TEXT PRIMARY KEY, state BLOB NOT NULL, keep_until INTEGER NOT NULL) WITHOUT ROWID, STRICT;

-- One row. `generation` moves whenever a consumer or a token changes, whichever process changed it,
-- so a gateway learns that nothing has from a single read. `forgotten` is the latest timestamp, in
-- seconds, whose nonces have left the journal.
CREATE TABLE state (generation INTEGER NOT NULL, forgotten INTEGER NOT NULL) STRICT;
INSERT INTO state VALUES (1, 0);

CREATE TRIGGER record_changed AFTER UPDATE ON documents WHEN old.key GLOB 'vg:{*' AND old.body != new.body
BEGIN
    UPDATE state SET generation = generation + 1;
END;

CREATE TRIGGER record_deleted AFTER DELETE ON documents WHEN old.key GLOB 'vg:{*'
BEGIN
    UPDATE state SET generation = generation + 1;
END;

PRAGMA user_version = 1;
