"""A run: its planning, its directory, and resuming it."""
