CREATE TABLE bots (
    id TEXT PRIMARY KEY,
    definition BLOB NOT NULL -- JSON
);

-- One for each channel and each task, under the same id. Removing it removes all of theirs.
CREATE TABLE workspaces (
    id TEXT PRIMARY KEY,
    owner TEXT NOT NULL,
    bytes INTEGER NOT NULL DEFAULT 0 -- of its files and its messages
);
CREATE INDEX workspaces_by_owner ON workspaces (owner, bytes);

CREATE TABLE workspace_files (
    workspace TEXT NOT NULL REFERENCES workspaces ON DELETE CASCADE,
    path TEXT NOT NULL,
    size INTEGER NOT NULL,
    executable INTEGER NOT NULL,
    changed INTEGER NOT NULL, -- unless it is as the repository has it
    content BLOB NOT NULL,
    PRIMARY KEY (workspace, path)
);
CREATE TRIGGER file_added AFTER INSERT ON workspace_files BEGIN
    UPDATE workspaces SET bytes = bytes + new.size WHERE id = new.workspace;
END;
CREATE TRIGGER file_removed AFTER DELETE ON workspace_files BEGIN
    UPDATE workspaces SET bytes = bytes - old.size WHERE id = old.workspace;
END;

CREATE TABLE channels (
    id TEXT PRIMARY KEY REFERENCES workspaces ON DELETE CASCADE,
    owner TEXT NOT NULL,
    name TEXT NOT NULL,
    bot_id TEXT NOT NULL,
    client_id TEXT,
    created_at REAL NOT NULL,
    updated_at REAL NOT NULL
);
CREATE INDEX channels_by_owner ON channels (owner);
CREATE INDEX channels_by_age ON channels (updated_at);

CREATE TABLE messages (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    channel TEXT NOT NULL REFERENCES channels ON DELETE CASCADE,
    at REAL NOT NULL,
    message BLOB NOT NULL -- JSON
);
CREATE INDEX messages_by_channel ON messages (channel);
CREATE TRIGGER message_added AFTER INSERT ON messages BEGIN
    UPDATE workspaces SET bytes = bytes + length(new.message) WHERE id = new.channel;
END;
CREATE TRIGGER message_removed AFTER DELETE ON messages BEGIN
    UPDATE workspaces SET bytes = bytes - length(old.message) WHERE id = old.channel;
END;

CREATE TABLE tasks (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE REFERENCES workspaces ON DELETE CASCADE,
    owner TEXT NOT NULL,
    status TEXT NOT NULL,
    cost REAL NOT NULL,
    duration_ms INTEGER NOT NULL,
    completed_at REAL,
    analysed INTEGER NOT NULL, -- in a round
    priority TEXT NOT NULL,
    agent TEXT NOT NULL,
    timeout REAL NOT NULL,
    max_budget REAL NOT NULL,
    created_at REAL NOT NULL,
    started_at REAL,
    worker TEXT,
    input_tokens INTEGER NOT NULL,
    output_tokens INTEGER NOT NULL,
    retries INTEGER NOT NULL,
    commit_id TEXT,
    webhook TEXT, -- sealed
    tags TEXT NOT NULL, -- JSON, as are the next two
    principal TEXT NOT NULL,
    events TEXT NOT NULL,
    error TEXT NOT NULL,
    prompt TEXT NOT NULL,
    output TEXT NOT NULL
);
CREATE INDEX tasks_by_owner ON tasks (owner);
CREATE INDEX tasks_by_status ON tasks (status, owner);
CREATE INDEX tasks_by_age ON tasks (completed_at);
CREATE INDEX tasks_to_analyse ON tasks (owner) WHERE NOT analysed;

CREATE VIRTUAL TABLE task_words USING fts5 (
    prompt, output, content = tasks, content_rowid = number, tokenize = trigram
);
CREATE TRIGGER task_added AFTER INSERT ON tasks BEGIN
    INSERT INTO task_words (rowid, prompt, output) VALUES (new.number, new.prompt, new.output);
END;
CREATE TRIGGER task_changed AFTER UPDATE OF output ON tasks WHEN new.output != old.output BEGIN
    INSERT INTO task_words (task_words, rowid, prompt, output)
        VALUES ('delete', old.number, old.prompt, old.output);
    INSERT INTO task_words (rowid, prompt, output) VALUES (new.number, new.prompt, new.output);
END;
CREATE TRIGGER task_removed AFTER DELETE ON tasks BEGIN
    INSERT INTO task_words (task_words, rowid, prompt, output)
        VALUES ('delete', old.number, old.prompt, old.output);
END;

-- Of the tasks that have ended, also after they have expired.
CREATE TABLE task_totals (
    owner TEXT NOT NULL,
    status TEXT NOT NULL,
    tasks INTEGER NOT NULL,
    cost REAL NOT NULL,
    duration_ms INTEGER NOT NULL,
    PRIMARY KEY (owner, status)
);

CREATE TABLE rounds (
    id TEXT PRIMARY KEY,
    owner TEXT NOT NULL,
    task_ids TEXT NOT NULL, -- JSON, as is the analysis
    analysis TEXT NOT NULL,
    created_at REAL NOT NULL
);
CREATE INDEX rounds_by_owner ON rounds (owner);

CREATE TABLE deliveries (
    id TEXT PRIMARY KEY,
    owner TEXT NOT NULL,
    task_id TEXT,
    url TEXT NOT NULL, -- sealed
    body TEXT NOT NULL,
    attempts INTEGER NOT NULL
);
CREATE INDEX deliveries_by_owner ON deliveries (owner);
