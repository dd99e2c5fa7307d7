"""What the user has said about a file. ``None`` leaves a choice to the reader."""

import codecs
from dataclasses import dataclass
from typing import Any

import numpy as np

from srpca_dask.ratings.source import check_feedback

Column = str | int | None
_SEPARATOR_NAMES = {"\\t": "\t", "tab": "\t", "\\s+": " ", "space": " "}


@dataclass
class Options:
    user: Column = None
    item: Column = None
    rating: Column = None
    timestamp: Column = None
    sep: str | None = None
    decimal: str | None = None
    header: bool | None = None
    encoding: str | None = None
    wide: bool | None = None
    missing: Any = None
    feedback: str | None = None

    def __post_init__(self) -> None:
        check_feedback(self.feedback, self.rating is not False)
        if self.sep is not None:
            if not isinstance(self.sep, str) or not self.sep or set(self.sep) & set('"\r\n'):
                raise ValueError(f"sep={self.sep!r} cannot separate fields. Use one such as ','.")
            self.sep = _SEPARATOR_NAMES.get(self.sep, self.sep)
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal={self.decimal!r} is not known. Use '.' or ','.")
        for name in ("header", "wide"):
            # pandas takes header=0 to mean that there is one, so 0 must not pass for False.
            if not isinstance(getattr(self, name), bool | None):
                raise ValueError(f"{name}={getattr(self, name)!r} is not known. Use True or False.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except LookupError:
                raise ValueError(
                    f"encoding={self.encoding!r} is not known. Use one such as 'utf-8' or 'cp1252'."
                ) from None
            self.encoding = codecs.lookup(self.encoding).name

    @property
    def markers(self) -> tuple[str, ...]:
        """The spellings of a missing rating that the user gave."""
        if self.missing is None:
            return ()
        listed = isinstance(self.missing, list | tuple | set | np.ndarray)
        return tuple(str(value).strip() for value in (self.missing if listed else [self.missing]))
