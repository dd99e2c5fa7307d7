"""C-MAPSS sensors from a file, a folder or a zip."""

import shutil

import numpy as np
import pytest

from srpca_dask.loaders import load_cmapss


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Six made-up rows. Sensor s reads 100 s plus the row's number, but sensor 1 is constant."""
    monkeypatch.setenv("SRPCA_DATA_DIR", str(tmp_path / "cache"))
    rows = [
        [1 + row // 3, 1 + row % 3, 0, 0, 100, 0.1, *(100 * s + row for s in range(2, 22))]
        for row in range(6)
    ]
    (tmp_path / "data").mkdir()
    text = "".join(" ".join(map(str, row)) + "  \r\n" for row in rows)
    (tmp_path / "data/train_FD001.txt").write_text(text)
    return tmp_path / "data"


def test_a_file_a_folder_and_a_zip_agree(folder):
    archive = shutil.make_archive(folder, "zip", folder)
    for path in (folder / "train_FD001.txt", folder, archive):
        frame = load_cmapss(path, standardise=False)
        assert frame.index.tolist() == [(unit, cycle) for unit in (1, 2) for cycle in (1, 2, 3)]
        assert frame.iloc[0].tolist() == [
            100 * s for s in (2, 3, 4, 7, 8, 11, 12, 13, 15, 17, 20, 21)
        ]


def test_standardising_leaves_a_constant_sensor_at_zero(folder):
    frame = load_cmapss(folder, sensors=[21, 1])
    assert frame.columns.tolist() == ["sensor_21", "sensor_1"]
    np.testing.assert_allclose(frame["sensor_21"], (np.arange(6) - 2.5) / np.arange(6).std())
    assert not frame["sensor_1"].any()


@pytest.mark.parametrize("sensors", [[], [0], [22], [2, 2], ["2"], 2])
def test_impossible_sensors(folder, sensors):
    with pytest.raises(ValueError, match="from 1 to 21"):
        load_cmapss(folder, sensors=sensors)


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "No columns"), ("1 2\n", "2 columns"), ("a b\n", "'a'"), ("1 " * 26 + "\n1\n", "row 2")],
)
def test_another_file_is_refused(tmp_path, text, message):
    (tmp_path / "other.txt").write_text(text)
    with pytest.raises(ValueError, match=f"not a C-MAPSS table.*{message}"):
        load_cmapss(tmp_path / "other.txt")


def test_a_missing_subset_is_named(folder):
    with pytest.raises(FileNotFoundError, match=r"no test_FD002\.txt"):
        load_cmapss(folder, subset="test_FD002")


def test_the_real_training_set(data_dir):
    frame = load_cmapss(data_dir / "cmapss")
    assert frame.shape == (20_631, 12)
    np.testing.assert_allclose(frame.mean(), 0, atol=1e-8)
    np.testing.assert_allclose(frame.std(ddof=0), 1)
