"""Reading data and exporting results. It needs `pip install "jaxepi[io]"`."""

import importlib.util

if importlib.util.find_spec("pandas") is None:
    raise ImportError('jaxepi.io needs pandas. Run: pip install "jaxepi[io]"')

from jaxepi.io.counts import read_counts
from jaxepi.io.export import to_pandas, to_xarray
from jaxepi.io.hub import read_hub, read_vintages, to_hub
from jaxepi.io.matrices import read_matrix
from jaxepi.io.networks import Contacts, read_contacts, read_edges
from jaxepi.io.series import CountSeries
from jaxepi.io.sizes import read_sizes

__all__ = [
    "Contacts",
    "CountSeries",
    "read_contacts",
    "read_counts",
    "read_edges",
    "read_hub",
    "read_matrix",
    "read_sizes",
    "read_vintages",
    "to_hub",
    "to_pandas",
    "to_xarray",
]
