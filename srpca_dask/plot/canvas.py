"""What every plot starts with: its arguments checked, and axes to draw on."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from srpca_dask.estimator import SRPCA
from srpca_dask.model.model import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

THOUSANDS = "{x:,.0f}"


def check_axes(ax: Any) -> None:
    """Refuse before the computing, so that a failure neither wastes it nor leaves a figure."""
    if find_spec("matplotlib") is None:
        raise OSError(
            "Plots need matplotlib. Install the plot extra: pip install 'srpca-dask[plot]'."
        )
    from matplotlib.axes import Axes

    if ax is not None and not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes, not {type(ax).__name__}. Or omit it.")


def axes_for(ax: "Axes | None", size: tuple[float, float] = (6.4, 4)) -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def require_model(model: Any) -> Model:
    if not isinstance(model, SRPCA):
        raise ValueError(f"model must be an SRPCA, not {type(model).__name__}. Fit or load one.")
    return model._fitted()
