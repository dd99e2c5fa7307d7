"""Gaussian posteriors from rows of sums: eq. 18 with a prior, one system in each vector lane."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from srpca_dask.kernels.compiling import kernel
from srpca_dask.kernels.lines import Lines
from srpca_dask.kernels.moments import Table, add_moments, layout, sums_width
from srpca_dask.kernels.simd import LANES, aligned, gather, larger, load, splat, store

_BATCH = 128  # users whose sums wait in the cache to be solved
_FLUSH = 2**14  # rows whose totals float32 holds well
_SMALLEST_PIVOT = 1e-6  # of the diagonal: float32 cannot tell less from rounding


class _Space(NamedTuple):
    where: np.ndarray
    pull: np.ndarray
    precision: np.ndarray
    inverse_noise: np.float32
    gram: np.ndarray
    work: np.ndarray
    vectors: np.ndarray
    inputs: np.ndarray
    totals: np.ndarray
    error: np.ndarray


@dataclass(frozen=True)
class Evidence:
    """Totals over solved rows that have ratings. Those of several solvers add up."""

    second: np.ndarray
    """The sum of E[x x']."""
    weighted: np.ndarray
    """The sum of the covariances, once for each rating."""
    cross: np.ndarray
    """The sum of features times means."""
    error: float
    """The expected squared error, without the variance of the partners' biases."""

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(**{name: own + getattr(other, name) for name, own in vars(self).items()})


class Solver:
    """Solves rows whose prior is N(features @ weights, covariance), into a table's first rows.

    One solver serves many calls, so that a worker does not keep asking for fresh memory.
    """

    def __init__(self, weights: np.ndarray, covariance: np.ndarray, noise: float) -> None:
        precision, size = np.linalg.inv(covariance), len(covariance)
        self._space = _Space(
            where=layout(size - 1),
            pull=np.ascontiguousarray((weights @ precision).T, np.float32),
            precision=np.ascontiguousarray(precision, np.float32),
            inverse_noise=np.float32(1 / noise),
            gram=aligned(size + 1, size + 1, LANES),
            work=aligned(size, size, LANES),
            vectors=aligned(4, size, LANES),
            inputs=aligned(len(weights), LANES),
            totals=aligned(2 * size + len(weights), size, LANES),
            error=np.zeros(1),
        )
        self._sums = aligned(_BATCH, sums_width(size - 1))
        self._totals = np.zeros(self._space.totals.shape[:2])

    def solve_sums(self, sums: np.ndarray, features: np.ndarray, out: Table) -> None:
        for first, last in self._flushed(len(features)):
            _solve(sums[first:last], features, first, last, self._space, out)

    def solve_lines(
        self,
        lines: Lines,
        partners: Table,
        standardiser: tuple[np.float32, np.float32],
        features: np.ndarray,
        out: Table,
    ) -> None:
        given = lines, partners, standardiser, self._sums, features
        for first, last in self._flushed(len(features)):
            _sum_and_solve(*given, first, last, self._space, out)

    def evidence(self) -> Evidence:
        size = len(self._space.precision)
        lower, cross = self._totals[: 2 * size].reshape(2, size, size), self._totals[2 * size :]
        second, weighted = lower + np.tril(lower, -1).mT
        return Evidence(second, weighted, cross, float(self._space.error[0]))

    def _flushed(self, rows: int) -> Iterator[tuple[int, int]]:
        for first in range(0, rows, _FLUSH):
            yield first, min(first + _FLUSH, rows)
            self._totals += self._space.totals.sum(axis=-1, dtype=np.float64)
            self._space.totals.fill(0)


@kernel
def _sum_and_solve(
    lines: Lines,
    partners: Table,
    standardiser: tuple[np.float32, np.float32],
    sums: np.ndarray,
    features: np.ndarray,
    begin: int,
    end: int,
    space: _Space,
    out: Table,
) -> None:
    for first in range(begin, end, _BATCH):
        last = min(first + _BATCH, end)
        for at in range(0, sums.size, LANES):
            store(sums, at, splat(0))
        add_moments(lines, first, last, partners, standardiser, sums, first)
        _solve(sums, features, first, last, space, out)


@kernel
def _solve(
    sums: np.ndarray, features: np.ndarray, begin: int, end: int, space: _Space, out: Table
) -> None:
    """Solve the rows ``begin:end``, whose sums start at the top of ``sums``."""
    where, pull, precision, inverse_noise, gram, work, vectors, inputs, totals, error = space
    size, n_features, width = len(precision), len(inputs), sums.shape[1]
    bias = size - 1
    row, gram_row = size * LANES, (size + 1) * LANES
    right, column, mean, spare = 0, row, 2 * row, 3 * row  # the four scratch vectors
    target = size * gram_row
    for first in range(begin, end, LANES):
        last = min(LANES, end - first) - 1
        for a in range(size + 1):
            for b in range(a + 1):
                entry = gather(sums, (first - begin) * width + where[a, b], width, last)
                store(gram, a * gram_row + b * LANES, entry)
        for f in range(n_features):
            store(inputs, f * LANES, gather(features, first * n_features + f, n_features, last))
        for lane in range(LANES):
            vectors[3, 0, lane] = gram[bias, bias, lane] if lane <= last else 0
            vectors[3, 1, lane] = vectors[3, 0, lane] > 0
        count, rated = load(vectors, spare), load(vectors, spare + LANES)

        scale = splat(inverse_noise)
        for a in range(size):
            x = load(gram, target + a * LANES) * scale
            for f in range(n_features):
                x = x + splat(pull[a, f]) * load(inputs, f * LANES)
            store(vectors, right + a * LANES, x)
            for b in range(a + 1):
                entry = load(gram, a * gram_row + b * LANES) * scale + splat(precision[a, b])
                store(work, a * row + b * LANES, entry)
            store(vectors, spare + a * LANES, entry * splat(_SMALLEST_PIVOT))

        # The sweep operator turns the lower triangle into that of minus the inverse.
        for k in range(size):
            for a in range(size):
                at = a * row + k * LANES if a > k else k * row + a * LANES
                store(vectors, column + a * LANES, load(work, at))
            pivot = larger(load(vectors, column + k * LANES), load(vectors, spare + k * LANES))
            inverse = splat(1) / pivot
            for a in range(size):
                factor = load(vectors, column + a * LANES) * inverse
                for b in range(0, (a + 1) * LANES, LANES):
                    at = a * row + b
                    store(work, at, load(work, at) - factor * load(vectors, column + b))
            for a in range(size):
                at = a * row + k * LANES if a > k else k * row + a * LANES
                store(work, at, load(vectors, column + a * LANES) * inverse)
            store(work, k * row + k * LANES, splat(0) - inverse)

        for a in range(size):
            x = splat(0)
            for b in range(size):
                at = a * row + b * LANES if a > b else b * row + a * LANES
                x = x - load(work, at) * load(vectors, right + b * LANES)
            store(vectors, mean + a * LANES, x)

        loss = load(gram, target + row)
        for a in range(size):
            x = load(vectors, mean + a * LANES)
            half = splat(0) - x * load(gram, target + a * LANES)
            for b in range(a + 1):
                at = a * row + b * LANES
                minus = load(work, at)
                second = x * load(vectors, mean + b * LANES) - minus
                store(totals, at, load(totals, at) + second * rated)
                store(totals, size * row + at, load(totals, size * row + at) - minus * count)
                term = second * load(gram, a * gram_row + b * LANES)
                half = half + (term if b < a else term * splat(0.5))
            loss = loss + half + half
        store(vectors, spare, loss)
        for f in range(n_features):
            x = load(inputs, f * LANES) * rated
            for b in range(0, row, LANES):
                at = (2 * size + f) * row + b
                store(totals, at, load(totals, at) + x * load(vectors, mean + b))

        for lane in range(last + 1):
            error[0] += vectors[3, 0, lane]
            for a in range(bias):
                out.factors[first + lane, 0, a] = vectors[2, a, lane]
                out.factors[first + lane, 1, a] = -work[a, a, lane]
                out.factors[first + lane, 2, a] = -work[bias, a, lane]
            out.bias[0, first + lane] = vectors[2, bias, lane]
            out.bias[1, first + lane] = -work[bias, bias, lane]
