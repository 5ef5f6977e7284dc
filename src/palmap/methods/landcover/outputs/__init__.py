"""The files of a mapping run: rasters, areas, VRT mosaics and STAC items."""
