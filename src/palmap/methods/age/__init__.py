"""Stand age: planting years from yearly NDVI (Chen and others 2018)."""
