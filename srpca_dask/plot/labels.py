"""Names beside points, placed anew at each drawing so that no size or zoom makes them overlap."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.transforms import Bbox

_TRIES_PER_LABEL = 8
_GAP = 1.5  # in points
_SIDES = (
    ((1, 0), "left", "center"),
    ((-1, 0), "right", "center"),
    ((0, 1), "center", "bottom"),
    ((0, -1), "center", "top"),
)


class Labels(Artist):
    """Shows up to `most` of the names, the earliest first, and marks their points."""

    zorder = 0  # drawn before the texts and the marks that it arranges

    def __init__(
        self, ax: Axes, points: np.ndarray, names: Sequence[str], areas: np.ndarray, most: int
    ) -> None:
        super().__init__()
        self.set_in_layout(False)
        self._ax, self._points, self._areas, self._most = ax, points, areas, most
        self._marks = ax.scatter([], [], color="C1", linewidths=0)
        # Titles are data: "$" starts no formula.
        plain: dict[str, Any] = {"parse_math": False, "usetex": False, "fontsize": 8}
        self._texts = [
            ax.annotate(name, point, (0, 0), textcoords="offset points", in_layout=False, **plain)
            for name, point in zip(names[: _TRIES_PER_LABEL * most], points, strict=False)
        ]

    def draw(self, renderer: RendererBase) -> None:
        taken: list[Bbox] = []
        named: list[int] = []
        for k, text in enumerate(self._texts):
            text.set_visible(len(named) < self._most)
            if text.get_visible() and (boxes := self._place(k, taken, renderer)):
                taken += boxes
                named.append(k)
            else:
                text.set_visible(False)
        self._marks.set_offsets(self._points[named])
        self._marks.set_sizes(self._areas[named])

    def _place(self, k: int, taken: list[Bbox], renderer: RendererBase) -> list[Bbox]:
        """Move a name to a free side of its point. Return the room that both take, if any."""
        text, frame = self._texts[k], self._ax.bbox
        pixels = np.asarray(renderer.points_to_pixels(1)).item()
        radius = np.sqrt(self._areas[k]) / 2
        centre = self._ax.transData.transform(self._points[k])
        dot = Bbox([centre, centre]).padded(radius * pixels)
        if not frame.contains(*centre) or dot.count_overlaps(taken):
            return []
        for side, across, up in _SIDES:
            text.set(position=np.multiply(side, radius + _GAP), ha=across, va=up)
            box = text.get_window_extent(renderer).padded(_GAP * pixels)
            if frame.count_contains(box.corners()) == 4 and not box.count_overlaps(taken):
                return [dot, box]
        return []
