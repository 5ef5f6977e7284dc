"""A torchgeo dataset for each sensor. docs/imagery.md shows their use."""

from palmap.data.sensors.landsat import OLI
from palmap.data.sensors.modis import MOD09, MOD13
from palmap.data.sensors.sentinel2 import SENTINEL2
from palmap.data.torchgeo_dataset import ImageryDataset

__all__ = ["Landsat", "Modis", "RasterStack", "Sentinel2"]


class Modis(ImageryDataset):
    """MOD09A1, MYD09A1, MOD13Q1 and MYD13Q1: granules, and AppEEARS and Earth Engine exports."""

    _families = (MOD09.family, MOD13.family)


class Sentinel2(ImageryDataset):
    """Sentinel-2 L2A: SAFE and MAJA products, COGs and exports."""

    _families = (SENTINEL2.family,)


class Landsat(ImageryDataset):
    """TM, ETM+ and OLI, mixed by band role."""

    _families = (OLI.family,)


class RasterStack(ImageryDataset):
    """Any dated GeoTIFF or JPEG 2000 files, and any mix of the sensors."""
