"""The paper's comparison methods do what their authors say."""

import numpy as np
import pytest

from benchmarks.comparisons import COMPARISONS
from benchmarks.comparisons.nuclear_norm import shrink

each_method = pytest.mark.parametrize("name", ["ALM", "SVT", "VBLR", "TFOCS", "ALS"])


def low_rank(shape=(80, 60), noise=0.0):
    random = np.random.default_rng(0)
    truth = 3 + random.normal(size=(shape[0], 2)) @ random.normal(size=(2, shape[1]))
    noisy = truth + noise * random.normal(size=shape)
    return truth, np.where(random.random(shape) < 0.4, np.nan, noisy)


def relative_error(estimate, truth):
    return np.sqrt(np.mean((estimate - truth) ** 2)) / truth.std()


@each_method
@pytest.mark.parametrize("shape", [(80, 60), (60, 80)])
def test_recovers_a_low_rank_matrix(name, shape):
    truth, x = low_rank(shape)
    before = x.copy()
    assert relative_error(COMPARISONS[name](x, 3), truth) < 0.02
    np.testing.assert_array_equal(x, before)


@each_method
def test_units_do_not_matter(name):
    _, x = low_rank(noise=0.1)
    scaled = COMPARISONS[name](255 * x + 1000, 3, seed=1)
    np.testing.assert_allclose((scaled - 1000) / 255, COMPARISONS[name](x, 3, seed=1), atol=0.01)


@each_method
def test_empty_rows_and_columns_and_constant_data(name):
    _, x = low_rank((12, 9))
    x[0], x[:, 0] = np.nan, np.nan
    assert np.isfinite(COMPARISONS[name](x, 20)).all()
    np.testing.assert_allclose(COMPARISONS[name](0 * x + 4, 2), 4)
    with pytest.raises(ValueError, match="at least one number"):
        COMPARISONS[name](np.nan * x, 2)


@pytest.mark.parametrize("name", ["VBLR", "TFOCS"])
def test_regularised_methods_remove_noise_with_too_high_a_rank(name):
    truth, x = low_rank(noise=0.5)
    assert relative_error(COMPARISONS[name](x, 15), truth) < 0.35 / truth.std()


@pytest.mark.parametrize("shape", [(9, 5), (5, 9)])
def test_shrink_matches_the_svd(shape):
    matrix = np.random.default_rng(0).normal(size=shape)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    expected = left * np.maximum(values - 2, 0) @ right
    np.testing.assert_allclose(shrink(matrix, 2), expected, atol=1e-12)
