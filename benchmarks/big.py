"""From Parquet to a saved model, on two workers with little memory."""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks import scaling, workload
from benchmarks.measuring import Options, Target, cluster, isolated, peak_gb, show
from benchmarks.workload import Shape
from srpca_dask import SRPCA, read_ratings


class Outcome(NamedTuple):
    reading: float
    fitting: float
    iterations: int
    worker_gb: float
    client_gb: float
    restarts: int


def many_ratings(options: Options) -> Iterator[Target]:
    outcome = _measure(options, Shape(1_400_000, 27_000, 200_000_000), "2GB")
    yield Target("200M ratings: workers restarted", outcome.restarts, 0)
    yield Target("200M ratings: peak GB of the client", outcome.client_gb, 1.5)
    yield from scaling.growth(options._replace(repeats=1), (1, 10))
    yield from scaling.workers(options, 10)


def many_items(options: Options) -> Iterator[Target]:
    outcome = _measure(options, Shape(1_000_000, 300_000, 20_000_000), "3GB")
    yield Target("300,000 items: workers restarted", outcome.restarts, 0)


def _measure(options: Options, shape: Shape, memory: str) -> Outcome:
    shape = shape.times(options.size)
    outcome = isolated(_run, workload.parquet(options, shape), memory)
    cells = {
        "Users": f"{shape.users:,}",
        "Items": f"{shape.items:,}",
        "Ratings": f"{shape.ratings:,}",
        "Limit of a worker": memory,
        "Seconds to read": f"{outcome.reading:.0f}",
        "Seconds to fit and save": f"{outcome.fitting:.0f} ({outcome.iterations} iterations)",
        "Peak GB of a worker": f"{outcome.worker_gb:.2f}",
        "Peak GB of the client and scheduler": f"{outcome.client_gb:.2f}",
    }
    show(list(cells), [list(cells.values())])
    return outcome


def _run(folder: Path, memory: str) -> Outcome:
    with cluster(2, memory) as client:
        scaling.warm_up()
        first = set(client.run(os.getpid).values())
        began = time.perf_counter()
        ratings = read_ratings(folder)
        read = time.perf_counter()
        model = SRPCA(progress=False).fit(ratings)
        model.save(folder.with_suffix(".model"))
        seconds = read - began, time.perf_counter() - read
        last = set(client.run(os.getpid).values())
        peaks = max(map(peak_gb, last)), peak_gb()
        return Outcome(*seconds, model.n_iter_, *peaks, len(first - last))
