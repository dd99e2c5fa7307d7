"""Rows in any order become the same blocks, in memory that does not depend on the order."""

import tracemalloc

import dask.dataframe as dd
import numpy as np
import pytest

from srpca_dask import Ratings
from srpca_dask.ratings import shuffle, survey
from tests.samples import as_set, make_frame

FRAME = make_frame(400, 150, 15_000)


@pytest.mark.parametrize("order", ["user", "item", "timestamp"])
@pytest.mark.parametrize("kind", [int, str])
def test_any_order_on_workers(client, order, kind, monkeypatch):
    frame = FRAME.assign(user=FRAME["user"] * 7 - 900).sort_values(order).astype({"user": kind})
    exchanges, exchange = [], shuffle._exchange
    monkeypatch.setattr(shuffle, "_exchange", lambda *it: exchanges.append(1) or exchange(*it))
    monkeypatch.setattr(survey, "_BLOCK_RATINGS", 1500)
    ratings = Ratings.from_frame(dd.from_pandas(frame.reset_index(drop=True), 9))
    assert as_set(ratings) == set(frame[["user", "item", "rating"]].itertuples(index=False))
    assert len(ratings.block_counts) == 10
    assert bool(exchanges) == ((order, kind) != ("user", int))


def test_one_long_piece_among_empty_ones_is_packed_at_its_own_size():
    empty = shuffle.Piece(np.empty((0, 3), np.int32), np.empty(0))
    long = shuffle.Piece(np.arange(300_000, dtype=np.int32).reshape(-1, 3), np.ones(100_000))
    tracemalloc.start()
    try:
        packed = shuffle._pack(0, [long, *[empty] * 99])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 3 * (long.rows.nbytes + long.time.nbytes)
    np.testing.assert_array_equal(shuffle._unpack(packed[:1])[0].rows, long.rows)
