"""Moves encoded rows from the parts of a table into column blocks."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.sparse import csc_array

from srpca_dask.engine.scheduling import shared
from srpca_dask.kernels.sorting import route, sort_pairs
from srpca_dask.ratings.ids import positions
from srpca_dask.ratings.source import Part


class Layout(NamedTuple):
    users: pd.Index
    items: pd.Index
    edges: np.ndarray
    """The first column of each block, and the number of columns."""
    timed: bool


class Piece(NamedTuple):
    """The rows of one part that belong to one block."""

    rows: np.ndarray
    """User, item and the bits of the float32 rating, as int32."""
    time: np.ndarray


class Block(NamedTuple):
    ratings: csc_array
    times: csc_array | None
    repeats: int
    example: tuple[int, int] | None
    """The positions of a user and an item that were paired more than once."""


def into_blocks(parts: Sequence[Any], layout: Layout, duplicates: str, remote: bool) -> list[Any]:
    """Return a delayed ``Block`` for each block of the layout, given delayed parts."""
    sent = shared(layout)
    routed = [dask.delayed(_route)(part, sent) for part in parts]
    n_blocks = len(layout.edges) - 1
    if remote and len(parts) > 1:
        pieces = _exchange(routed, n_blocks)
    elif remote:
        pieces = [[routed[0][k]] for k in range(n_blocks)]
    else:  # threads share their memory, so there is nothing to move
        pieces = [dask.delayed(_pick)(k, *routed) for k in range(n_blocks)]
    shapes = [(a, (len(layout.items), b - a)) for a, b in pairwise(layout.edges.tolist())]
    return [
        dask.delayed(_assemble)(piece, first, shape, layout.timed, duplicates)
        for piece, (first, shape) in zip(pieces, shapes, strict=True)
    ]


def _route(part: Part, layout: Layout) -> list[Piece]:
    users, items, edges, timed = layout
    user, item = positions(users, part.user), positions(items, part.item)
    if len(user) and min(user.min(), item.min()) < 0:
        raise ValueError(
            "The input gave different rows when it was read again. Leave it unchanged while it "
            "is read, and persist a Dask DataFrame that is random."
        )
    block_of = np.repeat(np.arange(len(edges) - 1, dtype=np.int32), np.diff(edges))
    bits = np.ascontiguousarray(part.rating, np.float32).view(np.int32)
    bits.flags.writeable = False
    ends = np.zeros(len(edges), np.int64)
    rows, places = np.empty((len(user), 3), np.int32), np.empty(len(user) * timed, np.int64)
    route(user, item, bits, block_of, ends, rows, places)
    time = np.full(len(places), np.nan)
    if part.time is not None:
        time[places] = part.time
    return [Piece(rows[a:b], time[a:b]) for a, b in pairwise([0, *ends[:-1]])]


def _pick(block: int, *routed: list[Piece]) -> list[Piece]:
    return [pieces[block] for pieces in routed]


def _exchange(routed: Sequence[Any], n_blocks: int) -> list[Any]:
    """Shuffle with Dask. A row of the frame is a whole piece, so it has few rows to sort."""
    import dask.dataframe as dd

    frames = [dask.delayed(_pack)(number, pieces) for number, pieces in enumerate(routed)]
    frame = dd.from_delayed(frames, meta=_pack(0, []), verify_meta=False)
    shuffled = frame.set_index("block", divisions=list(range(n_blocks + 1)))
    return [dask.delayed(_unpack)(partition) for partition in shuffled.to_delayed()]


def _pack(number: int, pieces: list[Piece]) -> pd.DataFrame:
    binary = pd.ArrowDtype(pa.large_binary())
    columns = {
        name: pd.array([getattr(piece, name).tobytes() for piece in pieces], binary)
        for name in Piece._fields
    }
    return pd.DataFrame({"block": np.arange(len(pieces)), "part": number, **columns})


def _unpack(frame: pd.DataFrame) -> list[Piece]:
    frame = frame.sort_values("part")
    return [
        Piece(np.frombuffer(rows, np.int32).reshape(-1, 3), np.frombuffer(time))
        for rows, time in zip(frame["rows"], frame["time"], strict=True)
    ]


def _assemble(
    pieces: list[Piece], first: int, shape: tuple[int, int], timed: bool, duplicates: str
) -> Block:
    rows = np.concatenate([piece.rows for piece in pieces])
    start = np.zeros(shape[1] + 2, np.int32)
    item, order = np.empty(len(rows), np.int32), np.empty(len(rows), np.int32)
    by_item, spare = np.zeros(shape[0] + 1, np.int32), np.empty((len(rows), 2), np.int32)
    repeats = sort_pairs(rows, first, by_item, start, spare, item, order)
    start = start[:-1]
    rating = rows.view(np.float32)[:, 2].take(order)
    time = np.concatenate([piece.time for piece in pieces]).take(order) if timed else None
    example = None
    if repeats:
        user = np.repeat(np.arange(shape[1]), np.diff(start))
        is_last = np.r_[(item[1:] != item[:-1]) | (user[1:] != user[:-1]), True]
        example = first + int(user[is_last.argmin()]), int(item[is_last.argmin()])
        rating, time = _merge_repeats(is_last, rating, time, duplicates)
        item, start = item[is_last], np.r_[0, np.cumsum(is_last)][start].astype(np.int32)
    times = None if time is None else csc_array((time, item, start), shape=shape)
    return Block(csc_array((rating, item, start), shape=shape), times, repeats, example)


def _merge_repeats(
    is_last: np.ndarray, rating: np.ndarray, time: np.ndarray | None, duplicates: str
) -> tuple[np.ndarray, np.ndarray | None]:
    pair = np.cumsum(is_last) - is_last
    if time is not None:
        # Stable, so rows with equal times keep their order. A row with no time is the oldest.
        order = np.lexsort((np.nan_to_num(time, nan=-np.inf), pair))
        rating, time = rating[order], time[order][is_last]
    if duplicates == "mean":
        return (np.bincount(pair, rating) / np.bincount(pair)).astype(np.float32), time
    return rating[is_last], time
