"""The command that measures the paper's tables, on small inputs."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from skimage.data import camera

from benchmarks import paper_tables
from benchmarks.comparisons import COMPARISONS
from srpca_dask.loaders import make_ratings


def test_nmae_counts_removed_ratings_only_and_clips():
    full, removed = np.array([[1, 5, 3, np.nan]]), np.array([[False, True, True, False]])
    assert paper_tables.nmae(np.array([[4, 9, 1, 0]]), full, removed) == (0 + 2) / 2 / 4


def test_the_least_mean_is_bold_whoever_has_it():
    experiment = paper_tables.image(np.ones((2, 2)))
    experiment = experiment._replace(ranks={0.5: 1}, methods=dict.fromkeys(["SRPCA", "ALS"]))
    runs = [("SRPCA", 0.5, 1, 5), ("ALS", 0.5, 4, 1), ("SRPCA", 0.5, 1, 7), ("ALS", 0.5, 4, 1)]
    frame = pd.DataFrame(runs, columns=["method", "share", "seconds", "error"])
    text = paper_tables.markdown(experiment, frame)
    assert "| SRPCA | 6.00 ± 1.41 | 9.6" in text and "| ALS | **1.00** ± 0.00 | 63.0" in text
    assert "| SRPCA | **1.00** ± 0.00 |" in text and "Replications: 2." in text


@pytest.mark.parametrize("table", [1, 4])
def test_every_method_is_measured(table):
    if table == 1:
        experiment = paper_tables.image(camera()[::16, ::16] / 255)
    else:
        experiment = paper_tables.films(make_ratings(60, 40, 1200).to_frame())
    runs = paper_tables.measure(experiment._replace(ranks={0.5: 2}), 1)
    assert {"SRPCA", *COMPARISONS} < set(runs["method"])
    assert (runs[["seconds", "error"]] > 0).all(axis=None)


def test_table_2_from_the_command(data_dir):
    line = ["--table", "2", "--replications", "1", "--cmapss", str(data_dir / "cmapss")]
    assert "| SRPCA | **0.26" in CliRunner().invoke(paper_tables.main, line).stdout


def test_missing_data_is_named():
    result = CliRunner().invoke(paper_tables.main, ["--table", "3"])
    assert result.exit_code == 2 and "--cmapss" in result.output
