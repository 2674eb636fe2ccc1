"""Who is asking, and what they may do.

credentials  resolves any credential to a `principal`, which has `scopes`; else its `addresses` do
stored       `keys`, `users` with their sessions, and identity `providers`
signed       `tokens` of a trusted issuer and of widgets, with the secrets of the `vault`
signing in   `oidc`
limiter      request rates
"""
