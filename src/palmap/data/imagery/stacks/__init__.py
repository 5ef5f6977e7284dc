"""GeoTIFF and JPEG 2000 stacks: a file a band, a date or a year, from any tool.

dates.py dates each layer, layers.py names it and tells its sensor, and scenes.py joins the layers.
"""
