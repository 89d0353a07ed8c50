"""Tables as publishers and users save them: CSV, TSV and xlsx."""

from tbjax.io.tables.matrix import read_matrix
from tbjax.io.tables.observations import Observations, read_observations
from tbjax.io.tables.series import Series
from tbjax.io.tables.writing import csv_text

__all__ = ["Observations", "Series", "csv_text", "read_matrix", "read_observations"]
