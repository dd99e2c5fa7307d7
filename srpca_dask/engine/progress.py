"""Shows each iteration and its error: a bar where someone is watching, log lines otherwise."""

import logging
import sys
import warnings
from typing import Any

logger = logging.getLogger(__name__)

_FORMAT = "{desc}: {bar} {n}/{total} iterations [{elapsed}{postfix}]"


class Progress:
    def __init__(self, name: str, max_iter: int, shown: bool | None) -> None:
        self._bar: Any = None
        if shown is None:
            shown = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        if shown:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # without ipywidgets, a notebook gets a text bar
                from tqdm.auto import tqdm
            self._bar = tqdm(desc=name, total=max_iter, bar_format=_FORMAT)

    def update(self, record: dict[str, float]) -> None:
        if self._bar is None:
            logger.info("Iteration %(iteration)d: error %(error).6f, %(seconds).1f s", record)
        else:
            self._bar.set_postfix_str(f"error {record['error']:.5f}", refresh=False)
            self._bar.update(record["iteration"] - self._bar.n)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, failure: object, *details: object) -> None:
        if self._bar is not None:
            if failure is None:  # stopping before the limit is success, not a stalled bar
                self._bar.total = self._bar.n
                if hasattr(self._bar, "container"):  # a notebook's widget has its own total
                    self._bar.container.children[1].max = self._bar.n
            self._bar.close()
