"""One short module for each command. Its `run` takes the settings, and calls one pipeline.

A module may also have `check`, which sees each value of a sweep before the first job starts.
"""
