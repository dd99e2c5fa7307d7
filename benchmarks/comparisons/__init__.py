"""The five methods that the paper compares itself with, in plain NumPy and SciPy.

Each is called as ``method(x_with_nans, rank, seed=0)`` and returns its estimate of every entry.
The nuclear-norm methods find their own rank, and only TFOCS draws random numbers.
"""

from benchmarks.comparisons.factorisations import als, vblr
from benchmarks.comparisons.nuclear_norm import inexact_alm, proximal_gradient, svt

COMPARISONS = {"ALM": inexact_alm, "SVT": svt, "VBLR": vblr, "TFOCS": proximal_gradient, "ALS": als}
