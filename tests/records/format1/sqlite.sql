BEGIN TRANSACTION;
CREATE TABLE buckets (key TEXT PRIMARY KEY, state BLOB NOT NULL, keep_until INTEGER NOT NULL) WITHOUT ROWID, STRICT;
CREATE TABLE documents (key TEXT PRIMARY KEY, body TEXT NOT NULL, expires INTEGER) WITHOUT ROWID, STRICT;
INSERT INTO "documents" VALUES('vg:format','{"format":1,"key":"d60c39f1","sealed":"/smJJXTdNCnfdVBgL91ENNQq/+klgAay68P9M7NT1ls="}',NULL);
INSERT INTO "documents" VALUES('vg:owner:revoked','key',NULL);
INSERT INTO "documents" VALUES('vg:owner:token','key',NULL);
INSERT INTO "documents" VALUES('vg:{key}:consumer','{"format":1,"record":{"consumer":{"key":"key","secret":"secret","name":"Café","website":"https://example.com","plan":"default","status":"active","methods":["HMAC-SHA1","PLAINTEXT","RSA-SHA256"],"rsa_public_key":"-----BEGIN PUBLIC KEY-----\nMIIBIjANBgkqhkiG9w0BAQEFAAOCAQ8AMIIBCgKCAQEA6pEf+V3XAVZ16OgLYst5\nbF+c0KKNoek2ZdOsxtxHrRzhm2UCkjvAQxC+YehbnecNAzUicEqfbWpK85+NOwVm\nTp9a9SD3ckKbjpaYiAM7ExF12X7c+fjChC2rddBBukuUlKw1vonGGX5nNL6Ig2um\n0HXK5Aqa9afqY7+7Bns/8af+H5+iAprr39s//IxVtY4UkNfTXrg6O45Y08i+El1h\nXcR7uhCuKwk8laE7Xx2Y227eF3gFgdv40dqXLNzBxBWVnZBVVJsY9e9mKRah5ELM\nrGLuL4jLxIKNfYIIIaumohX57RaMIyoPfghGHc5gnoQyf9ROfEj1XhnGztFBYyOu\ncwIDAQAB\n-----END PUBLIC KEY-----\n","callbacks":["https://example.com/back","oob"],"scopes":["read","write"],"quirks":["either_scheme"],"impersonate":true,"webhook_url":null,"previous_secret":"older","previous_secret_expires_at":"2999-01-01T00:00:00Z","created_at":"2026-01-02T03:04:05Z"},"usage_epoch":1956341974}}',NULL);
INSERT INTO "documents" VALUES('vg:{key}:token:revoked','{"format":1,"record":{"token":"revoked","secret":"token-secret","consumer":"key","user":"alice","scopes":["read"],"expires_at":null,"revoked_at":"2026-02-03T04:05:06Z","created_at":"2026-01-02T03:04:05Z"}}',NULL);
INSERT INTO "documents" VALUES('vg:{key}:token:token','{"format":1,"key":"d60c39f1","sealed":"5JGGPcoA/2P03XIqqodicLlH5Z+FhjFP6tViFfknWl48EcJNhJc7CeKX/O0z27T+MaoYY4vO0DMmq0WqemiOWQKc3YWAAsK5CdC6854io/NOk6jzKrfZW1mQnL/uiP9qmCvx7+Z1gvu+7CAX2hO281PNwAa0N3ph6E21297SnfsNm48gN5LgBbu8sSs3JKePh++denNtFoSQHX0PW1tSvsu6EANmNoId4bf0BJfkVZx4NZxW0i2wwff41b9CQC8rxLNy5i34M3wWt706iZ8O3cY="}',NULL);
INSERT INTO "documents" VALUES('vg:{sealed%20%7B%C3%A9%7D}:consumer','{"format":1,"key":"d60c39f1","sealed":"ThNM9lIv/jHCWe3/rlDuh/Iq7/FLk+xw0rFMI9L4KPmbvOM6PFsTJE765yNtqMMZL4fjteJyvXngRwgxUCyOmECwMTthHnU4/nbkB7qk/em37ERwsqSn4f96K9OD5Fpln40zmyMh7cTLv4gr4exFpxvUO9YtcBx+K4t9/M/9sJw7q3xeWahK8gg9YyO8q/4vNqZieR9U8BOplKO6uqPZGomXG3qKx9SYpDyojW9ZmZjM7Cs1nUUdRHcOD5sfSPDmZ0Io09k7c1+V0O6UP48XHIOMqI3y6k23U2v4Z9N4zJ2HLJQ3mSQdXYw8OdBs1uKz93Eep1Fwe/AJEB5Wt1dBL4mENVuh1csLYnoQNeSu5tTucdtkoUBTQTV7D/SgO1HY9C9RcVV7073wkedMZA0pTzTbikL/J/BkAehSRbKGv5If95QL4rYIGqgx6KOeF60x5yFQe1Z9LXLr4oxkLfdqZ3E3gVwxp1dbFtac4QKqrwPASbFkCWKy9A1FYq+PvnJh64EpcU5aIuMUeuLmycE7SmrTzSSY67hVu6ZaITuCjZ0eOvxqIu3elNLSvwt8zsMJgYsoEj8="}',NULL);
CREATE TABLE lists (list TEXT, member TEXT, PRIMARY KEY (list, member)) WITHOUT ROWID, STRICT;
INSERT INTO "lists" VALUES('vg:consumers','key');
INSERT INTO "lists" VALUES('vg:consumers','sealed {é}');
INSERT INTO "lists" VALUES('vg:user:alice','key	revoked');
INSERT INTO "lists" VALUES('vg:user:alice','key	token');
INSERT INTO "lists" VALUES('vg:{key}:tokens','revoked');
INSERT INTO "lists" VALUES('vg:{key}:tokens','token');
CREATE TABLE state (generation INTEGER NOT NULL, forgotten INTEGER NOT NULL) STRICT;
INSERT INTO "state" VALUES(1,0);
CREATE INDEX documents_by_expiry ON documents (expires) WHERE expires IS NOT NULL;
CREATE TRIGGER record_changed AFTER UPDATE ON documents WHEN old.key GLOB 'vg:{*' AND old.body != new.body
BEGIN
    UPDATE state SET generation = generation + 1;
END;
CREATE TRIGGER record_deleted AFTER DELETE ON documents WHEN old.key GLOB 'vg:{*'
BEGIN
    UPDATE state SET generation = generation + 1;
END;
COMMIT;
PRAGMA user_version = 1;
