"""Attributes as strict JSON, which has no NumPy scalars, no NaN and no infinity."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

_FLOAT = "$float"


def encode(value: Any) -> Any:
    """Turn nested attributes into what JSON holds exactly. Tuples and arrays become lists."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return {_FLOAT: repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [encode(entry) for entry in value]
    if isinstance(value, Mapping):
        for key in value:
            if not isinstance(key, str) or key == _FLOAT:
                raise ValueError(
                    f"Cannot store an attribute named {key!r}. Use text other than {_FLOAT!r}."
                )
        return {key: encode(entry) for key, entry in value.items()}
    raise ValueError(
        f"Cannot store an attribute of type {type(value).__name__}. "
        "Use numbers, text, None, lists and dicts."
    )


def decode(value: Any) -> Any:
    """Undo `encode`."""
    if isinstance(value, list):
        return [decode(entry) for entry in value]
    if isinstance(value, dict):
        if _FLOAT in value:
            return float(value[_FLOAT])
        return {key: decode(entry) for key, entry in value.items()}
    return value
