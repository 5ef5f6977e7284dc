"""Decoders that bypass GDAL and HDF4 for the two commonest file layouts."""
