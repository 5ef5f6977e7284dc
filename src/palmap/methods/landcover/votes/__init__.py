"""The classifiers' votes for each tile and year."""
