"""The notebooks, and a fit's manners, in real Jupyter kernels."""

import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client.manager import start_new_kernel
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch, tmp_path):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.delenv("SRPCA_NOTEBOOK_CMAPSS", raising=False)


def execute(name, folder):
    """Run a notebook in an empty folder. Return its text, and how many pictures it drew."""
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    (folder := folder / "run").mkdir()
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not list(folder.iterdir())
    (widgets,) = notebook.metadata.widgets.values()
    bars = [w["state"] for w in widgets["state"].values() if "Progress" in w["model_name"]]
    bars = [bar for bar in bars if "value" in bar]
    assert bars and all(bar["value"] == bar["max"] for bar in bars)
    text = "\n".join(output.get("text") or output.data["text/plain"] for output in outputs)
    assert "Warning:" not in text
    return text, sum("image/png" in output.get("data", {}) for output in outputs)


def test_notebooks_are_valid_and_hold_no_outputs():
    paths = sorted(FOLDER.glob("*.ipynb"))
    assert [path.stem for path in paths] == ["1-movielens", "2-cluster", "3-images-and-sensors"]
    for path in paths:
        notebook = nbformat.read(path, as_version=4)
        nbformat.validate(notebook)
        assert not any(cell.get("outputs") for cell in notebook.cells)


def test_movielens(tmp_path):
    text, pictures = execute("1-movielens", tmp_path)
    assert pictures == 3
    assert "100,004 ratings" in text and "Toy Story 2" in text
    paper, bayes = (float(re.search(rf"\n{m} +(0\.\d+)", text)[1]) for m in ("paper", "bayes"))
    assert bayes < paper < 0.17


@pytest.mark.slow
def test_cluster(tmp_path, monkeypatch):
    monkeypatch.setenv("SRPCA_NOTEBOOK_RATINGS", "50000")
    text, pictures = execute("2-cluster", tmp_path)
    assert pictures == 2
    assert "50,000 ratings" in text and "Dashboard: http://127.0.0.1:" in text


@pytest.mark.slow
def test_images_and_sensors(tmp_path):
    text, pictures = execute("3-images-and-sensors", tmp_path)
    assert pictures == 2
    assert float(re.search(r"not C-MAPSS: mean squared error (\S+)", text)[1]) < 0.4


ENDLESS_FIT = """
import sys
sys.modules["ipywidgets"] = None  # the bar is then text, which the test can read
from srpca_dask import SRPCA
from srpca_dask.loaders import make_ratings
ratings = make_ratings(3000, 2000, 60_000)
model = SRPCA(tol=0, max_iter=10**6)
model.fit(ratings)
print("kept:", model.stopped_, model.n_iter_ > 0, len(model.recommend(ratings, 0)))
print("summary:", "interrupted" in model._repr_html_())
"""


@pytest.mark.parametrize("on_cluster", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_bar_is_live_and_the_stop_button_keeps_the_model(tmp_path, on_cluster):
    code = ENDLESS_FIT
    if on_cluster:  # the very cluster that the notebook starts
        cells = nbformat.read(FOLDER / "2-cluster.ipynb", as_version=4).cells
        setup = [c.source for c in cells if c.cell_type == "code" and "LocalCluster" in c.source]
        code = "\n".join([*setup, code, "client.close(); cluster.close()"])
    manager, client = start_new_kernel(cwd=str(tmp_path))
    streams, pressed = [], []

    def watch(message):
        streams.append(message["content"].get("text", ""))
        if not pressed and re.search(r"iterations \[.*error \d", streams[-1]):
            pressed.append(True)
            manager.interrupt_kernel()

    try:
        reply = client.execute_interactive(code, output_hook=watch, timeout=300)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    assert reply["content"]["status"] == "ok", reply["content"]
    text = "".join(streams)
    assert "Interrupted: keeping the model of iteration" in text
    assert "kept: interrupted True 10" in text and "summary: True" in text
    assert "Traceback" not in text
