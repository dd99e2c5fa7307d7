"""The manual's examples run, and its links lead somewhere.

A page's ```python fences, and the `$ ` lines of its ```console fences, run in order in an empty
folder. Examples that need a network or a user's own files are fenced as ```py and ```sh.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from srpca_dask import limits

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def script(page):
    steps = []
    for kind, body in FENCE.findall(page.read_text()):
        if kind == "python":
            steps.append(body)
        elif kind == "console":
            for command in re.findall(r"^\$ (.*)", body.replace("\\\n", ""), re.MULTILINE):
                steps.append(f"import subprocess; subprocess.check_call({command!r}, shell=True)")
    return "\n".join(steps)


def timed(page):
    """Each command starts a process, which adds up."""
    return pytest.param(
        page, marks=[pytest.mark.slow] * ("subprocess" in script(page)), id=page.name
    )


@pytest.mark.parametrize("page", [timed(page) for page in PAGES if script(page)])
def test_examples(page, tmp_path):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = os.environ | {"PATH": path, "MPLBACKEND": "agg"}
    command = [sys.executable, "-c", script(page)]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_every_limit_is_stated():
    text = (ROOT / "docs" / "limits.md").read_text()
    for name, value in vars(limits).items():
        if name.startswith("MAX_"):
            assert (f"{value // 2**20} MiB" if "BYTES" in name else f"{value:,}") in text, name
