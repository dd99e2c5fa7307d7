"""Small dense factorisations that give the same answer whatever the rounding of their input."""

import numpy as np

_NEGLIGIBLE = 1e-5  # an eigenvalue this far below the largest is float32 rounding


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """Return the nearest matrix with orthonormal columns, less any that are only rounding."""
    values, vectors = leading_eigen(columns.T @ columns, _NEGLIGIBLE**2)
    return columns @ ((vectors / np.sqrt(values)) @ vectors.T)


def leading_eigen(
    matrix: np.ndarray, negligible: float = _NEGLIGIBLE
) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenpairs that matter, largest first, with signs that rounding cannot flip."""
    values, vectors = np.linalg.eigh(matrix)
    kept = np.flatnonzero(values > negligible * values[-1])[::-1]
    return values[kept], fixed_signs(vectors[:, kept])


def fixed_signs(vectors: np.ndarray) -> np.ndarray:
    return vectors * np.where((vectors**3).sum(axis=0) < 0, -1, 1)
