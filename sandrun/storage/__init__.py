"""Where data is kept.

database  records; a `table` maps its rows to structs
spool     uploads, logs and outputs
private   files that hold a secret
"""
