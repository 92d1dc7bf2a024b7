"""HDF5 and netCDF-4 files, with the faults that the library reads as zeros turned into errors or warnings."""

from .source import Hdf5Source
from .tree import find, open_hdf5, walk

__all__ = ["Hdf5Source", "find", "open_hdf5", "walk"]
