"""The sums behind each normal equation of the Bayesian method: the hot loop of a fit.

For a line of ratings z by partners with factors p and bias b, and with t = z - b, a row of sums
holds E[p p'], p, E[t p], and the scalars count, t and t squared. ``layout`` says where.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from srpca_dask.kernels.compiling import kernel
from srpca_dask.kernels.lines import AHEAD, Lines
from srpca_dask.kernels.simd import LANES, aligned, load, padded, prefetch, rotate, splat, store

# The products of three rotations with three others meet every pair of lanes, so the triangle of
# a 16 x 16 outer product takes nine multiplications instead of sixteen.
_LEFT, _RIGHT = (0, 3, 6), (0, -1, -2)
_STRIP = 11 * LANES  # nine products, then p, then t p
_SQUARE = LANES * LANES


class Table(NamedTuple):
    """One side's posteriors, padded to whole vectors."""

    factors: np.ndarray
    """Rows x 3 x width: the means, their variances, and their covariances with the bias."""
    bias: np.ndarray
    """2 x rows: the means and the variances."""

    @classmethod
    def empty(cls, rows: int, rank: int) -> "Table":
        return cls(aligned(rows, 3, padded(rank)), np.empty((2, rows), np.float32))

    @classmethod
    def of(cls, ranges: Sequence[np.ndarray], turn: np.ndarray) -> "Table":
        """Lay out ranges of posteriors, with their factors in the basis that ``turn`` leads to."""
        rank = len(turn) - 1
        table, at = cls.empty(sum(map(len, ranges)), rank), 0
        maps = np.array([turn, turn**2, turn], np.float32)[:, :rank, :rank]
        for posterior in ranges:
            rows = slice(at, at := at + len(posterior))
            for part in range(3):
                out = table.factors[rows, part, :rank]
                np.matmul(posterior[:, part, :rank], maps[part], out=out)
            table.bias[:, rows] = posterior[:, :2, rank].T
        return table

    def posteriors(self, rank: int) -> np.ndarray:
        """Return rows x 3 x rank + 1, with the bias last."""
        rows = aligned(len(self.factors), 3, rank + 1)
        rows[..., :rank] = self.factors[..., :rank]
        rows[:, 0, rank], rows[:, 1, rank], rows[:, 2, rank] = *self.bias, self.bias[1]
        return rows


def sums_width(rank: int) -> int:
    strips = padded(rank) // LANES
    return LANES + strips * _STRIP + strips * (strips - 1) // 2 * _SQUARE


@cache
def layout(rank: int) -> np.ndarray:
    """Return where a row of sums holds each entry of the Gram matrix of (p, 1, t)."""
    width = padded(rank)
    where = np.zeros((width + 2, width + 2), np.int64)
    one, t = width, width + 1
    where[one, one], where[t, one], where[t, t] = 0, 1, 2
    lane, at = np.arange(LANES), LANES
    for high in range(0, width, LANES):
        for left in _LEFT:
            for right in _RIGHT:
                a, b = high + (lane + left) % LANES, high + (lane + right) % LANES
                where[np.maximum(a, b), np.minimum(a, b)] = at + lane
                at += LANES
        where[one, high + lane], where[t, high + lane] = at + lane, at + LANES + lane
        at += 2 * LANES
        for low in range(0, high, LANES):
            square = at + np.arange(_SQUARE).reshape(LANES, LANES)
            where[high : high + LANES, low : low + LANES] = square
            at += _SQUARE
    used = np.r_[:rank, one, t]
    return np.ascontiguousarray(np.maximum(where, where.T)[np.ix_(used, used)])


@kernel
def add_moments(
    lines: Lines,
    first: int,
    last: int,
    table: Table,
    standardiser: tuple[np.float32, np.float32],
    sums: np.ndarray,
    skip: int,
) -> None:
    """Add the sums of the lines ``first:last`` to the rows ``lines.row - skip`` of ``sums``."""
    start, other, code, row = lines
    factors, bias = table
    centre, unit = standardiser
    width = factors.shape[2]
    stride = 3 * width
    for line in range(first, last):
        begin, end = np.uint64(start[line]), np.uint64(start[line + 1])
        out = row[line] - skip
        at = out * sums.shape[1] + LANES
        for high in range(0, width, LANES):
            g0 = g1 = g2 = g3 = g4 = g5 = g6 = g7 = g8 = splat(0)
            total = target = variance = covariance = splat(0)
            linear = square = np.float32(0)
            for k in range(begin, end):
                soon = other[k + np.uint64(AHEAD)] * stride + high
                prefetch(factors, soon)
                prefetch(factors, soon + width)
                prefetch(factors, soon + 2 * width)
                here = other[k] * stride + high
                t = (np.float32(code[k]) - centre) * unit - bias[0, other[k]]
                p = load(factors, here)
                l1, l2, r1, r2 = rotate(p, 3), rotate(p, 6), rotate(p, 15), rotate(p, 14)
                g0, g1, g2 = g0 + p * p, g1 + p * r1, g2 + p * r2
                g3, g4, g5 = g3 + l1 * p, g4 + l1 * r1, g5 + l1 * r2
                g6, g7, g8 = g6 + l2 * p, g7 + l2 * r1, g8 + l2 * r2
                total = total + p
                target = target + splat(t) * p
                variance = variance + load(factors, here + width)
                covariance = covariance + load(factors, here + 2 * width)
                linear += t
                square += t * t
            for part in (g0 + variance, g1, g2, g3, g4, g5, g6, g7, g8, total, target - covariance):
                store(sums, at, load(sums, at) + part)
                at += LANES
            if high == 0:
                sums[out, 0] += np.float32(end - begin)
                sums[out, 1] += linear
                sums[out, 2] += square
            for low in range(0, high, LANES):
                for half in range(high, high + LANES, 8):
                    g0 = g1 = g2 = g3 = g4 = g5 = g6 = g7 = splat(0)
                    for k in range(begin, end):
                        q = load(factors, other[k] * stride + low)
                        f = factors[other[k], 0, half:]
                        g0, g1 = g0 + splat(f[0]) * q, g1 + splat(f[1]) * q
                        g2, g3 = g2 + splat(f[2]) * q, g3 + splat(f[3]) * q
                        g4, g5 = g4 + splat(f[4]) * q, g5 + splat(f[5]) * q
                        g6, g7 = g6 + splat(f[6]) * q, g7 + splat(f[7]) * q
                    for block in (g0, g1, g2, g3, g4, g5, g6, g7):
                        store(sums, at, load(sums, at) + block)
                        at += LANES
