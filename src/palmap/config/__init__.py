"""The schema of all keys, and their one composer."""
