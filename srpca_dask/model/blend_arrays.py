"""A blend's parts as the attributes and the named arrays of a store."""

from typing import Any, TypeVar

import numpy as np

from srpca_dask.kernels.neighbours import Links
from srpca_dask.methods.lists.signals import Blend, Signals, Weights, Wide
from srpca_dask.methods.lists.timeline import Clock, Trends

Arrays = dict[str, np.ndarray]
Part = TypeVar("Part", Links, Wide, Clock, Trends)


def part_arrays(part: Links | Wide | Clock | Trends | None) -> Arrays:
    if part is None:
        return {}
    return {f"{type(part).__name__.lower()}.{name}": it for name, it in part._asdict().items()}


def part_from(kind: type[Part], arrays: Arrays) -> Part | None:
    names = [f"{kind.__name__.lower()}.{name}" for name in kind._fields]
    return kind(*(arrays[name] for name in names)) if names[0] in arrays else None


def weights_from(attrs: dict[str, Any]) -> Weights:
    return Weights(**attrs)._replace(activity=tuple(attrs["activity"]))


def blend_store(blend: Blend) -> tuple[dict[str, Any], Arrays]:
    signals = blend.signals
    parts = map(part_arrays, (signals.links, signals.wide, signals.clock, signals.trends))
    attrs = {"weights": blend.weights._asdict(), "repeat_weights": blend.repeat_weights._asdict()}
    return attrs, {name: values for part in parts for name, values in part.items()}


def blend_from(kind: str, attrs: dict[str, Any], arrays: Arrays, counts: np.ndarray) -> Blend:
    """Raise ValueError unless the parts suit kernels, which check no index."""
    links, wide = part_from(Links, arrays), part_from(Wide, arrays)
    clock, trends = part_from(Clock, arrays), part_from(Trends, arrays)
    if links is None or wide is None or (clock is None) != (trends is None):
        raise ValueError("a signal of the lists is missing")
    sized = {len(links.start) - 1, *map(len, wide), *map(len, trends or ())} == {len(counts)}
    ends = {int(links.start[-1]), len(links.other), len(links.near), len(links.ridge)}
    rising = (links.start[1:] >= links.start[:-1]).all() and len(ends) == 1
    inside = links.other.dtype.kind == "u" and links.other.max(initial=0) < len(counts)
    if not (
        sized and rising and inside and (links.near > 0).all() and wide.basis.shape[1] % 32 == 0
    ):
        raise ValueError("the signals of the lists do not match the items")
    weights = (weights_from(attrs[name]) for name in ("weights", "repeat_weights"))
    return Blend(kind, Signals(counts, links, wide, clock, trends), *weights)
