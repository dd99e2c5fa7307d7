"""The best few of many items, as a heap with the worst of them on top."""

import numpy as np

from srpca_dask.kernels.compiling import bare_kernel


@bare_kernel
def replace_worst(scores: np.ndarray, items: np.ndarray, score: np.float32, item: np.int32) -> None:
    """Put an item in the place of the worst, whose score ``scores[0]`` it must beat."""
    at, size = 0, len(scores)
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size:
            child += scores[child + 1] < scores[child]
        if scores[child] >= score:
            break
        scores[at], items[at] = scores[child], items[child]
        at = child
    scores[at], items[at] = score, item
