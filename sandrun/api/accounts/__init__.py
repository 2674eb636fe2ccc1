"""Routes: `auth` and `own` for all; `api_keys`, `users`, `providers` for admins."""
