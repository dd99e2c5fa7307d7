"""Installs the `peers` extra one package at a time, so that one failure does not stop the rest."""

import subprocess
import sys
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    for package in project["optional-dependencies"]["peers"]:
        if subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", package]).returncode:
            print(f"{package} did not install, and will be skipped.")
