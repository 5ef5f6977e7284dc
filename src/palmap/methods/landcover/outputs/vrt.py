"""Writes GDAL virtual rasters, through which the tiles of a mosaic open as one."""

from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

from rasterio.dtypes import dtype_rev, typename_fwd
from rasterio.windows import Window

from palmap.engine.products import OutputRaster
from palmap.methods.landcover.mosaics import Mosaic


def write_vrt(path: Path, mosaic: Mosaic, rasters: Mapping[str, OutputRaster]) -> None:
    """Write one product of a mosaic's tiles as a VRT. Where tiles overlap, the first shows.

    Args:
        path: The file to write, in the folder to which the rasters' paths are relative.
        mosaic: Where each tile lies.
        rasters: The product of each tile, by the tile's name. The VRT has every band of any.
    """
    grid = mosaic.grid
    dataset = Element("VRTDataset", rasterXSize=str(grid.width), rasterYSize=str(grid.height))
    SubElement(dataset, "SRS").text = grid.crs.to_wkt()
    coefficients = (repr(float(coefficient)) for coefficient in grid.transform.to_gdal())
    SubElement(dataset, "GeoTransform").text = ", ".join(coefficients)

    first_bands = rasters[mosaic.name].bands
    data_type = typename_fwd[dtype_rev[first_bands.dtype.name]]
    nodata = str(first_bands.nodata)
    for number, description in enumerate(_band_descriptions(rasters), 1):
        band = SubElement(dataset, "VRTRasterBand", dataType=data_type, band=str(number))
        SubElement(band, "Description").text = description
        SubElement(band, "NoDataValue").text = nodata
        # GDAL draws the sources in order, so the first tile comes last.
        for tile_name, raster in reversed(list(rasters.items())):
            if description in raster.bands.descriptions:
                band.append(_source(raster, description, mosaic.tile_windows[tile_name], nodata))
    indent(dataset)
    ElementTree(dataset).write(path, encoding="utf-8")


def _band_descriptions(rasters: Mapping[str, OutputRaster]) -> list[str]:
    """Return the bands that any raster has, sorted by their first word, which is the year."""
    descriptions = dict.fromkeys(
        description for raster in rasters.values() for description in raster.bands.descriptions
    )
    return sorted(descriptions, key=lambda description: description.split()[0])


def _source(raster: OutputRaster, description: str, window: Window, nodata: str) -> Element:
    """Return the element that draws one band of a tile's raster in a window of the mosaic."""
    source = Element("ComplexSource")
    SubElement(source, "SourceFilename", relativeToVRT="1").text = raster.path
    SubElement(source, "SourceBand").text = str(raster.bands.descriptions.index(description) + 1)
    size = {"xSize": str(window.width), "ySize": str(window.height)}
    SubElement(source, "SrcRect", size, xOff="0", yOff="0")
    SubElement(source, "DstRect", size, xOff=str(window.col_off), yOff=str(window.row_off))
    SubElement(source, "NODATA").text = nodata
    return source
