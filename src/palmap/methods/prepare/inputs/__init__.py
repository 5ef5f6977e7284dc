"""The raw scenes, and the reference image and DEM that correct them."""
