"""The files of a published version, and its report. docs/store-format.md describes them."""

import json
from pathlib import Path
from typing import Any

FORMAT_VERSION = 2

LISTS = "recommendations.parquet"
MODEL = "model.zarr"
VALIDATION_MODEL = "validation-model.zarr"
REPORT = "report.json"

Report = dict[str, Any]

_SECTIONS = ("input", "settings", "counts", "fits", "metrics")


class DamagedReportError(ValueError):
    """A version's report is missing or cannot be understood."""


def write_report(version: Path, report: Report) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION} | report, indent=2, allow_nan=False)
    (version / REPORT).write_text(text + "\n", encoding="utf-8")


def read_report(version: Path) -> Report:
    path = version / REPORT
    try:
        report: Report = json.loads(path.read_bytes())
        newer = report["format_version"] > FORMAT_VERSION
        if not newer and not all(isinstance(report[name], dict) for name in _SECTIONS):
            raise ValueError("a section is not an object")
    except (FileNotFoundError, KeyError, TypeError, ValueError) as error:
        raise DamagedReportError(
            f"{path} is missing or damaged, so there is nothing to check new ratings against. "
            "Roll back, or pass --force to start afresh."
        ) from error
    if newer:
        raise ValueError(f"{path} was written by a newer srpca-dask. Upgrade to go on from it.")
    return report


def is_whole(version: Path) -> bool:
    return all((version / name).exists() for name in (LISTS, MODEL, VALIDATION_MODEL))
