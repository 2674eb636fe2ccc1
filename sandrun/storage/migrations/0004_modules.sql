CREATE TABLE modules (
    id TEXT PRIMARY KEY,
    definition TEXT NOT NULL, -- JSON
    digest TEXT NOT NULL,
    source TEXT NOT NULL,
    installed_at REAL NOT NULL,
    archive BLOB NOT NULL
);

CREATE TABLE module_jobs (
    id TEXT PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
    module_id TEXT NOT NULL,
    inputs TEXT NOT NULL, -- JSON, without secrets; and so are the settings
    settings TEXT NOT NULL,
    max_duration TEXT,
    seconds REAL NOT NULL,
    began_at REAL, -- its first start
    checkpoint TEXT NOT NULL, -- JSON
    failure TEXT,
    stopping INTEGER NOT NULL
);

CREATE TABLE module_logs (
    job TEXT NOT NULL REFERENCES jobs ON DELETE CASCADE,
    number INTEGER NOT NULL,
    at REAL NOT NULL,
    level TEXT NOT NULL,
    message TEXT NOT NULL,
    PRIMARY KEY (job, number)
);

CREATE TABLE module_results (
    job TEXT NOT NULL REFERENCES jobs ON DELETE CASCADE,
    number INTEGER NOT NULL,
    at REAL NOT NULL,
    data BLOB NOT NULL, -- JSON
    PRIMARY KEY (job, number)
);

CREATE TABLE uploads (
    id TEXT PRIMARY KEY,
    owner TEXT NOT NULL,
    filename TEXT NOT NULL,
    size INTEGER NOT NULL,
    sha256 TEXT NOT NULL,
    mime_type TEXT NOT NULL,
    created_at REAL NOT NULL,
    expires_at REAL NOT NULL
);
CREATE INDEX uploads_by_owner ON uploads (owner);
CREATE INDEX uploads_by_expiry ON uploads (expires_at);

CREATE TABLE callbacks (
    id TEXT PRIMARY KEY,
    owner TEXT NOT NULL,
    callback_id TEXT,
    source TEXT,
    status TEXT,
    payload TEXT NOT NULL, -- JSON
    received_at REAL NOT NULL
);
CREATE INDEX callbacks_by_owner ON callbacks (owner);
CREATE INDEX callbacks_by_age ON callbacks (received_at);
