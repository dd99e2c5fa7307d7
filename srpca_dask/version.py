"""The release, which the client and every worker must share."""

from importlib.metadata import version

__version__ = version("srpca-dask")
