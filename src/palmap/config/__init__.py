"""The schema of all keys, and their composer."""
