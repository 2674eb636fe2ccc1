"""The two doors to the agent loop: chat, and tasks."""
