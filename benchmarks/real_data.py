"""The real data sets, in the order of their files, and the split that every figure uses."""

from pathlib import Path

import numpy as np
import pandas as pd

_FILES = {
    "ml-100k": ("u.data", {"sep": "\t", "header": None, "usecols": [0, 1, 2]}),
    "ml-latest-small": ("ratings.csv", {"usecols": [0, 1, 2]}),
    "ml-1m": ("ratings.dat", {"sep": ":", "header": None, "usecols": [0, 2, 4]}),
    "movietweetings-100k": ("ratings.dat", {"sep": ":", "header": None, "usecols": [0, 2, 4]}),
}


def load_frame(folder: Path, name: str) -> pd.DataFrame:
    file, options = _FILES[name]
    return pd.read_csv(folder / name / file, **options).set_axis(["user", "item", "rating"], axis=1)


def held_out(frame: pd.DataFrame, share: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Split by row, so that any other library can be given the same split."""
    test = np.random.default_rng(0).permutation(len(frame)) < share * len(frame)
    return frame[~test], frame[test]
