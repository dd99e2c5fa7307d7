"""Operations on one column block, none of which drops a stored zero."""

import uuid
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias
from scipy.sparse import csc_array

from srpca_dask.ids import scramble


def join_blocks(blocks: Sequence[Any], n_items: int, widths: Sequence[int], dtype: Any) -> da.Array:
    """Return the Dask array whose column blocks are these delayed objects."""
    name = f"ratings-{uuid.uuid4().hex}"
    layer = {(name, 0, k): Alias((name, 0, k), block.key) for k, block in enumerate(blocks)}
    graph = HighLevelGraph.from_collections(name, layer, dependencies=blocks)
    return da.Array(graph, name, ((n_items,), tuple(widths)), meta=csc_array((0, 0), dtype=dtype))


def columns_of(block: csc_array) -> np.ndarray:
    """Return the column of each rating."""
    return np.repeat(np.arange(block.shape[1], dtype=np.int32), np.diff(block.indptr))


def keep(block: csc_array, mask: np.ndarray) -> csc_array:
    """Return the ratings where the mask is true."""
    kept = np.flatnonzero(mask)
    start = np.searchsorted(kept, block.indptr).astype(np.int32)
    return csc_array((block.data[kept], block.indices[kept], start), shape=block.shape)


def pair_hashes(block: csc_array, user_hashes: np.ndarray, item_hashes: np.ndarray) -> np.ndarray:
    """Return 64 bits for each rating that depend on its user's and its item's hashes alone."""
    by_user = np.repeat(scramble(user_hashes), np.diff(block.indptr))
    return scramble(by_user + item_hashes[block.indices])
