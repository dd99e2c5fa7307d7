"""How kernels are compiled: without the GIL, and cached on disk where that is possible."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from srpca_dask.kernels.cache import cache_folder

logger = logging.getLogger(__name__)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function on its first call.

    Tasks must call kernels through plain functions: a pickled kernel loses its disk cache.
    """
    return _compiled(function, {})


def bare_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """As ``kernel``, for a function that makes no array, so that it need count no references.

    Each count is an atomic write to memory that the threads share, at every call and every slice.
    """
    return _compiled(function, {"_nrt": False})


def _compiled(function: Callable[..., Any], more: dict[str, Any]) -> Callable[..., Any]:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", **more}
    if (folder := cache_folder()) is None:
        return numba.njit(**options)(function)
    # Numba reads this setting as it decorates, and other libraries' kernels must not see ours.
    config: Any = numba.config
    before, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # the sources are not files, as in a zip
        return numba.njit(**options)(function)
    finally:
        config.CACHE_DIR = before


class _Notice(event.Listener):
    """Tells the user, once, why the first run is slow."""

    given = False

    def on_start(self, compiling: event.Event) -> None:
        module = compiling.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith(__package__):
            self.given = True
            logger.info("Compiling kernels for this machine; later runs reuse them.")

    def on_end(self, compiling: event.Event) -> None:
        """Nothing is reported at the end."""


event.register("numba:compile", _Notice())
