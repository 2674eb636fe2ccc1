ALTER TABLE jobs ADD COLUMN stored_bytes INTEGER NOT NULL DEFAULT 0; -- once the job has ended
CREATE INDEX jobs_by_owner ON jobs (owner);

CREATE TABLE providers (
    id TEXT PRIMARY KEY,
    name TEXT NOT NULL,
    issuer TEXT NOT NULL,
    client_id TEXT NOT NULL,
    client_secret TEXT NOT NULL, -- encrypted
    scopes TEXT NOT NULL,
    enabled INTEGER NOT NULL,
    created_at REAL NOT NULL
);

CREATE TABLE access_mappings (
    id TEXT PRIMARY KEY,
    idp_id TEXT NOT NULL REFERENCES providers,
    group_claim TEXT NOT NULL,
    group_value TEXT NOT NULL,
    category_id TEXT NOT NULL
);

CREATE TABLE users (
    id TEXT PRIMARY KEY,
    idp_id TEXT NOT NULL,
    issuer TEXT NOT NULL,
    subject TEXT NOT NULL,
    email TEXT,
    display_name TEXT,
    claims TEXT NOT NULL, -- JSON, as of the last sign-in
    is_admin INTEGER NOT NULL,
    enabled INTEGER NOT NULL,
    created_at REAL NOT NULL,
    UNIQUE (idp_id, issuer, subject)
);

CREATE TABLE sessions (
    digest TEXT PRIMARY KEY,
    user_id TEXT NOT NULL REFERENCES users,
    expires_at REAL NOT NULL
);
CREATE INDEX sessions_by_user ON sessions (user_id, expires_at);
CREATE INDEX sessions_by_expiry ON sessions (expires_at);

CREATE TABLE keys (
    id TEXT PRIMARY KEY,
    digest TEXT NOT NULL UNIQUE,
    name TEXT NOT NULL,
    prefix TEXT NOT NULL,
    user_id TEXT REFERENCES users, -- NULL for a key that is its own owner
    scopes TEXT, -- JSON; NULL for all that a user may do
    category_id TEXT,
    model_id TEXT,
    created_at REAL NOT NULL,
    expires_at REAL,
    revoked_at REAL,
    used_at REAL
);
CREATE INDEX keys_by_user ON keys (user_id);
