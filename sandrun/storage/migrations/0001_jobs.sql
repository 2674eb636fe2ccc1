CREATE TABLE jobs (
    id TEXT PRIMARY KEY,
    owner TEXT NOT NULL,
    idempotency_key TEXT,
    expires_at REAL, -- NULL until the job ends
    record BLOB NOT NULL, -- JSON
    plan BLOB, -- JSON, until the job starts
    receipt BLOB -- JSON, once the job has ended
);
CREATE INDEX jobs_by_expiry ON jobs (expires_at);
CREATE UNIQUE INDEX jobs_by_key ON jobs (owner, idempotency_key) WHERE idempotency_key IS NOT NULL;

CREATE TABLE outputs (
    job TEXT NOT NULL REFERENCES jobs ON DELETE CASCADE,
    path TEXT NOT NULL,
    start INTEGER NOT NULL, -- in the job's bundle of outputs
    size INTEGER NOT NULL,
    executable INTEGER NOT NULL,
    sha256 TEXT NOT NULL,
    downloaded INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (job, path)
) WITHOUT ROWID;
CREATE INDEX outputs_to_download ON outputs (job) WHERE NOT downloaded;

CREATE TABLE usage (
    at REAL NOT NULL,
    owner TEXT NOT NULL,
    meter TEXT NOT NULL,
    amount REAL NOT NULL
);
CREATE INDEX usage_by_age ON usage (meter, at);
