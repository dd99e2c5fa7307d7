"""Gaussian posteriors from rows of sums: eq. 18 with a prior, one system in each vector lane."""

from typing import NamedTuple

import numpy as np

from srpca_dask.kernels.compiling import kernel
from srpca_dask.kernels.lines import Lines
from srpca_dask.kernels.moments import Table, add_moments, layout, sums_width
from srpca_dask.kernels.simd import LANES, aligned, larger, load, splat, store

_BATCH = 256  # users whose sums wait in the cache to be solved
_SMALLEST_PIVOT = 1e-6  # of the diagonal: float32 cannot tell less from rounding


class Solved(NamedTuple):
    """Posteriors, and totals over the rows that have ratings."""

    posterior: np.ndarray
    """Rows x 3 x rank + 1: means, variances and covariances with the bias, which is last."""
    covariance: np.ndarray
    """The sum of the full covariance matrices."""
    weighted: np.ndarray
    """The same, with each row counted once per rating."""
    error: float
    """The expected squared error, without the variance of the partners' biases."""


class _Solver(NamedTuple):
    where: np.ndarray
    precision: np.ndarray
    inverse_noise: np.float32
    gram: np.ndarray
    work: np.ndarray
    vectors: np.ndarray
    totals: np.ndarray
    error: np.ndarray


def solve_sums(sums: np.ndarray, pull: np.ndarray, precision: np.ndarray, noise: float) -> Solved:
    """Solve each row of sums. ``pull`` is each row's prior mean times the prior's precision."""
    solver, posterior = _prepare(pull, precision, noise)
    _solve(sums, pull, solver, posterior)
    return _collect(solver, posterior)


def solve_lines(
    lines: Lines,
    table: Table,
    standardiser: tuple[np.float32, np.float32],
    pull: np.ndarray,
    precision: np.ndarray,
    noise: float,
) -> Solved:
    """Sum and solve each line, in batches that stay in the cache."""
    solver, posterior = _prepare(pull, precision, noise)
    sums = aligned(_BATCH, sums_width(len(precision) - 1))
    for first in range(0, len(pull), _BATCH):
        last = min(first + _BATCH, len(pull))
        sums.fill(0)
        add_moments(lines, first, last, table, standardiser, sums, first)
        _solve(sums, pull[first:last], solver, posterior[first:last])
    return _collect(solver, posterior)


def _prepare(pull: np.ndarray, precision: np.ndarray, noise: float) -> tuple[_Solver, np.ndarray]:
    size = len(precision)
    solver = _Solver(
        where=layout(size - 1),
        precision=np.ascontiguousarray(precision, np.float32),
        inverse_noise=np.float32(1 / noise),
        gram=aligned(size + 1, size + 1, LANES),
        work=aligned(size, size, LANES),
        vectors=aligned(4, size, LANES),
        totals=aligned(2, size, size, LANES),
        error=np.zeros(1),
    )
    return solver, np.empty((len(pull), 3, size), np.float32)


def _collect(solver: _Solver, posterior: np.ndarray) -> Solved:
    lower = solver.totals.sum(axis=-1, dtype=np.float64)
    plain, weighted = lower + np.tril(lower, -1).transpose(0, 2, 1)
    return Solved(posterior, plain, weighted, float(solver.error[0]))


@kernel
def _solve(sums: np.ndarray, pull: np.ndarray, solver: _Solver, posterior: np.ndarray) -> None:
    where, precision, inverse_noise, gram, work, vectors, totals, error = solver
    size = len(precision)
    bias = size - 1
    row, gram_row = size * LANES, (size + 1) * LANES
    right, column, mean, spare = 0, row, 2 * row, 3 * row  # the four scratch vectors
    target = size * gram_row
    for first in range(0, len(pull), LANES):
        filled = min(LANES, len(pull) - first)
        for lane in range(LANES):
            source = first + min(lane, filled - 1)
            for a in range(size + 1):
                for b in range(a + 1):
                    gram[a, b, lane] = sums[source, np.uint64(where[a, b])]
            for a in range(size):
                vectors[0, a, lane] = pull[source, a]
            vectors[3, 0, lane] = gram[bias, bias, lane] if lane < filled else 0
            vectors[3, 1, lane] = vectors[3, 0, lane] > 0
        count, rated = load(vectors, spare), load(vectors, spare + LANES)

        scale = splat(inverse_noise)
        for a in range(size):
            at = a * LANES
            store(vectors, right + at, load(vectors, right + at) + load(gram, target + at) * scale)
            for b in range(a + 1):
                entry = load(gram, a * gram_row + b * LANES) * scale + splat(precision[a, b])
                store(work, a * row + b * LANES, entry)
            store(vectors, spare + at, load(work, a * row + at) * splat(_SMALLEST_PIVOT))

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
                store(totals, at, load(totals, at) - minus * rated)
                store(totals, size * row + at, load(totals, size * row + at) - minus * count)
                second = x * load(vectors, mean + b * LANES) - minus
                term = second * load(gram, a * gram_row + b * LANES)
                half = half + (term if b < a else term * splat(0.5))
            loss = loss + half + half
        store(vectors, spare, loss)

        for lane in range(filled):
            error[0] += vectors[3, 0, lane]
            for a in range(size):
                posterior[first + lane, 0, a] = vectors[2, a, lane]
                posterior[first + lane, 1, a] = -work[a, a, lane]
                posterior[first + lane, 2, a] = -work[bias, a, lane]
