"""Running a model over tiles and tables, and writing its products."""
