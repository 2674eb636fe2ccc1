"""Where data is kept: `database` for records, `spool` for uploads, logs and outputs."""
