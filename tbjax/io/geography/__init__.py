"""Real geography: population rasters and maps of regions."""

from tbjax.io.geography.raster import PopulationGrid, read_raster
from tbjax.io.geography.regions import RegionMap, read_regions

__all__ = ["PopulationGrid", "RegionMap", "read_raster", "read_regions"]
