"""Results as xarray data sets, and as NetCDF files. `docs/results.md` lists their variables."""

from tbjax.io.results.dataset import to_dataset
from tbjax.io.results.plans import restore
from tbjax.io.results.storage import FILE_NAME, load_result, save_result

__all__ = ["FILE_NAME", "load_result", "restore", "save_result", "to_dataset"]
