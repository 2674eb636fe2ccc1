"""The routes of models.

for callers  `openai`, and their `usage` and `reservations`
for admins   `catalogue`, `hub`, `processes`, and the `system`'s state
"""
