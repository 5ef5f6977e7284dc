"""Readers and writers. File names, QA bits and scale factors end here."""
