"""The age of planted stands, from yearly NDVI."""
