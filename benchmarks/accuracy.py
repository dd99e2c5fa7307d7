"""The accuracy of predicted ratings on real data, with default settings."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

from benchmarks.measuring import Options, Target, show
from benchmarks.real_data import held_out, load_frame
from srpca_dask import SRPCA, Ratings

ERRORS = [  # data set, share held out, metric, target
    ("ml-100k", 0.5, "nmae", 0.179),
    ("ml-100k", 0.8, "nmae", 0.189),
    ("ml-100k", 0.2, "rmse", 0.878),
    ("ml-latest-small", 0.2, "rmse", 0.840),
    ("movietweetings-100k", 0.2, "rmse", 1.535),
    ("ml-1m", 0.1, "rmse", 0.824),
]


@cache
def fitted(folder: Path, name: str, share: float) -> tuple[SRPCA, Ratings, Ratings]:
    train, test = map(Ratings.from_frame, held_out(load_frame(folder, name), share))
    return SRPCA(lists="quick", progress=False).fit(train), train, test


def accuracy(options: Options) -> Iterator[Target]:
    if options.data is None:
        print("\nSkipped: give --data, a folder that holds the data sets.")
        return
    rows = []
    for name, share, metric, bound in ERRORS:
        model, _, test = fitted(options.data, name, share)
        scores = model.evaluate(test)
        figures = f"{metric.upper()} {scores[metric]:.4f}", f"{scores['interval_coverage']:.1%}"
        rows.append([name, f"{share:.0%}", *figures, model.n_iter_])
        yield Target(f"{metric.upper()} on {name}, {share:.0%} held out", scores[metric], bound)
    show(["Data", "Held out", "Error", "Inside the 90% interval", "Iterations"], rows)
