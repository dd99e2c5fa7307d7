"""A hash of the input, so that a scheduled job can tell that nothing has changed."""

import hashlib
from typing import Any

from srpca_dask.readers.files.finding import Paths, as_list, list_stored
from srpca_dask.readers.files.opening import BLOCK_BYTES


def fingerprint(path: Paths, storage_options: dict[str, Any] | None = None) -> str:
    """Hash the content of the files at a path, without parsing them.

    Parameters
    ----------
    path : str, PathLike or a list of them
        A file, a glob, a folder, a Zarr store or an fsspec URL.
    storage_options : dict, optional
        Passed to the fsspec file system.

    Returns
    -------
    str
        A hexadecimal digest of every byte of every file, in reading order. Copying, moving or
        touching the input leaves it the same.
    """
    whole = hashlib.sha256()
    for each in as_list(path):
        for file in list_stored(each, storage_options)[0]:
            digest = hashlib.sha256()
            with file.open() as stream:
                while block := stream.read(BLOCK_BYTES):
                    digest.update(block)
            whole.update(digest.digest())
    return whole.hexdigest()
