CREATE TABLE categories (
    id TEXT PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    description TEXT NOT NULL,
    preferred_model_id TEXT REFERENCES models ON DELETE SET NULL,
    created_at REAL NOT NULL
);

CREATE TABLE models (
    id TEXT PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    hf_repo TEXT NOT NULL,
    category_id TEXT REFERENCES categories ON DELETE SET NULL,
    files TEXT NOT NULL, -- JSON: paths, absolute or beneath the directory of models
    size_bytes INTEGER NOT NULL,
    context_length INTEGER,
    embedding INTEGER NOT NULL,
    options TEXT NOT NULL, -- JSON, as it was last started
    started INTEGER NOT NULL,
    created_at REAL NOT NULL,
    last_used_at REAL
);

-- Names are copied, so that a report outlasts what it names.
CREATE TABLE model_usage (
    at REAL NOT NULL,
    owner TEXT NOT NULL,
    token_name TEXT NOT NULL,
    model_id TEXT NOT NULL,
    model_name TEXT NOT NULL,
    category_name TEXT NOT NULL,
    input_tokens INTEGER NOT NULL,
    output_tokens INTEGER NOT NULL
);
CREATE INDEX model_usage_by_owner ON model_usage (owner, at);
CREATE INDEX model_usage_by_age ON model_usage (at);

CREATE TABLE reservations (
    id TEXT PRIMARY KEY,
    user_id TEXT NOT NULL REFERENCES users,
    status TEXT NOT NULL,
    start_time REAL NOT NULL,
    end_time REAL NOT NULL,
    reason TEXT NOT NULL,
    admin_note TEXT NOT NULL,
    approved_by TEXT,
    created_at REAL NOT NULL,
    updated_at REAL NOT NULL
);
CREATE INDEX reservations_by_status ON reservations (status);
CREATE UNIQUE INDEX one_active_reservation ON reservations (status) WHERE status = 'active';

CREATE TABLE preferences (name TEXT PRIMARY KEY, value TEXT NOT NULL); -- JSON
