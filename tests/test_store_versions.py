"""Stores that earlier releases wrote still open, whole. The ratings in them are made up."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from srpca_dask import SRPCA, Ratings


@pytest.fixture(params=sorted(Path(__file__).parent.glob("stores/v*")), ids=lambda path: path.name)
def folder(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stores")


def test_ratings(folder):
    ratings = Ratings.from_zarr(folder / "ratings.zarr")
    expected = pd.read_csv(folder / "expected.csv")
    frame = ratings.to_frame(timestamps=True)
    assert frame.to_dict("list") == expected[frame.columns].to_dict("list")
    assert ratings.titles[1003] == "Film 1003"


@pytest.mark.parametrize("method", ["bayes", "paper"])
def test_models(folder, method):
    model, expected = SRPCA.load(folder / f"{method}.zarr"), pd.read_csv(folder / "expected.csv")
    predicted = model.predict(expected["user"], expected["item"])
    np.testing.assert_allclose(predicted, expected[method], atol=1e-4)
    ratings = Ratings.from_zarr(folder / "ratings.zarr")
    assert model.recommend(ratings, n=1)["title"].str.startswith("Film").all()
    assert SRPCA(method).fit(ratings, warm_start=model).rank_ == model.rank_ == 2


def test_checkpoint(folder, caplog):
    ratings, expected = (
        Ratings.from_zarr(folder / "ratings.zarr"),
        pd.read_csv(folder / "expected.csv"),
    )
    with caplog.at_level("INFO", "srpca_dask"):
        model = SRPCA(rank=2, max_iter=4).fit(ratings, checkpoint=folder / "checkpoint.zarr")
    assert "Resuming from iteration 2" in caplog.text
    predicted = model.predict(expected["user"], expected["item"])
    np.testing.assert_allclose(predicted, expected["bayes"], atol=1e-2)
