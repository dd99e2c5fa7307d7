"""From a path, glob, folder, archive or list to the files that hold one table."""

import os
import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from fsspec.core import url_to_fs

from srpca_dask.readers.files.opening import InputFile, compression_of

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
RATINGS_NAMES = r"u\.data|ratings?(\.\w+)+"
_CLUTTER = re.compile(r"(?i)(readme|licen[cs]e|checksums)(\..*)?|.*\.(crc|md|md5)|thumbs\.db")


def find_files(
    paths: Paths, storage_options: dict[str, Any] | None, usual: str = RATINGS_NAMES
) -> tuple[list[InputFile], str]:
    """Return the files in reading order, and a note on any that were left out.

    Where a folder or an archive holds several tables, the one whose name matches ``usual`` is
    taken.
    """
    files, notes = [], []
    for path in as_list(paths):
        stored, is_folder = list_stored(path, storage_options)
        groups = [_unpack(file) for file in stored]
        if is_folder:
            groups = [[file for group in groups for file in group]]
        for group in groups:
            chosen = _choose(group, usual)
            files += chosen
            if len(chosen) < len(group):
                others = name_some([file for file in group if file not in chosen])
                notes.append(f" Chose {chosen[0].name}, and left out {others}.")
    if not files:
        raise ValueError(f"{paths} is empty. Give a file that holds a table, or a folder of them.")
    return files, "".join(notes)


def as_list(paths: Paths) -> list[str]:
    listed: Sequence[Any] = paths if isinstance(paths, list | tuple) else [paths]
    if not listed or not all(isinstance(path, str | os.PathLike) and path for path in listed):
        raise ValueError(
            f"Expected a path or a list of paths, not {paths!r:.60}. For data in memory, use "
            "Ratings.from_frame or Ratings.from_matrix."
        )
    return [os.fspath(path) for path in listed]


def list_stored(path: str, storage_options: dict[str, Any] | None) -> tuple[list[InputFile], bool]:
    """Return the files at a path as they are stored, and whether the path is a folder."""
    try:
        # A local name may hold "::", which fsspec would take for a chain of URLs.
        fs, root = url_to_fs(path if "://" in path else "", **(storage_options or {}))
    except ImportError as error:
        raise OSError(f"Reading this URL needs a package that is not installed: {error}") from None
    except ValueError as error:
        raise ValueError(f"Cannot open this URL: {error}. Check how it starts.") from None
    if "://" not in path:
        root = os.path.abspath(os.path.expanduser(path)).replace(os.sep, "/")
    exists = fs.exists(root)
    if exists and fs.isfile(root):
        return [InputFile(fs, root, fs.size(root))], False
    if exists and not fs.isdir(root):
        raise ValueError(f"{path} is a pipe or a device, which is read only once. Save it first.")
    found = {root: {"type": "directory"}} if exists else fs.glob(root, detail=True)
    if not found:
        raise FileNotFoundError(f"There is no file at {InputFile(fs, root, 0)}. Check the path.")
    names = []
    for name, facts in found.items():
        if not exists and _is_clutter(name.rpartition("/")[2]):
            continue
        if facts["type"] == "directory":
            names += [inner for inner in fs.find(name) if not _is_clutter(inner[len(name) :])]
        else:
            names.append(name)
    return [InputFile(fs, name, fs.size(name)) for name in sorted(names, key=_natural)], exists


def name_some(files: Sequence[InputFile], most: int = 6) -> str:
    more = f" and {len(files) - most:,} more" if len(files) > most else ""
    return ", ".join(file.name for file in files[:most]) + more


def _is_clutter(relative: str) -> bool:
    steps = relative.strip("/").split("/")
    hidden = any(step.startswith((".", "_", "~$")) and "=" not in step for step in steps)
    return hidden or bool(_CLUTTER.fullmatch(steps[-1]))


def _natural(name: str) -> list[Any]:
    """Sort part.2 before part.10, since the order decides which repeated rating is the last."""
    return [int(run) if at % 2 else run for at, run in enumerate(re.split(r"([0-9]+)", name))]


def _unpack(file: InputFile) -> list[InputFile]:
    """Mark how a file is compressed, replace an archive by its members, and drop empty files."""
    head = file.head(16)
    if head.startswith(b"PK\x03\x04") and not file.member:
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
        if {"[Content_Types].xml", "mimetype"} & set(names):
            raise ValueError(f"{file} is a spreadsheet or a document. Save it as CSV.")
        if all(name.endswith(".npy") for name in names):
            return [file]
        names = sorted((name for name in names if not _is_clutter(name)), key=_natural)
        return [found for name in names for found in _unpack(replace(file, member=name))]
    file = replace(file, compression=compression_of(head))
    return [file] if file.head(1) else []


def _choose(files: list[InputFile], usual: str) -> list[InputFile]:
    obvious = [file for file in files if re.fullmatch(usual, file.name, re.IGNORECASE)]
    if len(files) == 1 or not obvious:
        return files
    alike = [file for file in files if file in obvious or _may_continue(obvious[0], file)]
    if len(alike) == 1 or (len(alike) == len(files) and len({_suffix(f) for f in files}) == 1):
        return alike
    raise ValueError(
        f"Next to {obvious[0]} are several different tables, and any of {name_some(alike)} could "
        "be the one. Give that file, or a glob that matches the ones to read."
    )


def _suffix(file: InputFile) -> str:
    return file.name.lower().partition(".")[2].rpartition(".")[2]


def _may_continue(table: InputFile, other: InputFile) -> bool:
    """Tell whether a file could hold more rows of a table, and so must not be passed over."""
    stem = table.name.lower().partition(".")[0]
    if _suffix(table) != _suffix(other):
        return False
    named_so = stem in other.name.lower() or re.search(r"[0-9]", other.name)
    return bool(named_so) or table.head(200).splitlines()[0] == other.head(200).splitlines()[0]
