"""``read_titles``: what the items are called."""

from functools import partial

import pandas as pd
import pyarrow as pa

from srpca_dask.ratings.ids import as_integers_if_all_are, is_text
from srpca_dask.readers.files.finding import Paths, find_files
from srpca_dask.readers.formats.detecting import open_tables
from srpca_dask.readers.options import Options
from srpca_dask.readers.quoting import quoted
from srpca_dask.readers.tables.names import role_of, simplify
from srpca_dask.readers.tables.table import Table
from srpca_dask.readers.tables.values import to_ids

_USUAL_FILES = r"u\.item|(movies|items|titles|books|products)(\.\w+)+"


def read_titles(path: Paths, *, encoding: str | None = None) -> pd.Series:
    """Read the items' titles.

    Parameters
    ----------
    path : str or PathLike
        MovieLens's u.item, movies.dat or movies.csv, or a folder or zip that holds one; or any
        text or Parquet table with a column of IDs and one called "title" or "name". With no
        header, the IDs come first and the titles second.
    encoding : str, optional
        The text's encoding, if it is neither Unicode nor Western.

    Returns
    -------
    pandas.Series
        Titles, indexed by item ID. The last title of a repeated ID is kept.
    """
    files = find_files(path, None, _USUAL_FILES)[0]
    tables = open_tables(files, Options(item="id", rating="name", encoding=encoding), needed=2)
    parts = [
        piece.read(columns, partial(_titles, table.from_text))
        for table, columns in zip(tables, map(_columns, tables), strict=True)
        for piece in table.pieces(2)
    ]
    if not sum(map(len, parts)):
        raise ValueError(f"{files[0]} has no rows. Give a table of item IDs and titles.")
    if any(is_text(part.index) for part in parts):
        parts = [part.set_axis(part.index.astype(str)) for part in parts]
    titles = pd.concat(parts)
    titles = titles[~titles.index.duplicated(keep="last")]
    if tables[0].from_text:
        titles = as_integers_if_all_are(titles)
    return titles.rename("title").rename_axis("item")


def _columns(table: Table) -> list[int]:
    if table.names is None and table.width >= 2:
        return [0, 1]
    names = [simplify(name) for name in table.names or []]
    named = [at for at, name in enumerate(names) if name.endswith(("title", "name"))]
    named.sort(key=lambda at: (names[at] != "title", not names[at].endswith("title")))
    others = [at for at, name in enumerate(names) if name and at not in named[:1]]
    ranks = {at: it[1] for at in others if (it := role_of(names[at])) and it[0] == "item"}
    ids = sorted(ranks, key=ranks.__getitem__) + [at for at in others if names[at].endswith("id")]
    if named and (ids or len(others) == 1):
        return [(ids or others)[0], named[0]]
    if not named and len(others) == 2:
        return sorted(others, key=lambda at: (not names[at].endswith("id"), at))
    raise ValueError(
        f"{table.file} has no clear columns of IDs and titles among "
        f"{quoted(table.names[:12]) if table.names else table.width}. Call them 'item' and 'title'."
    )


def _titles(from_text: bool, arrays: list[pa.Array]) -> pd.Series:
    titles = arrays[1].cast(pa.string()).fill_null("").to_pandas().str.strip()
    return titles.set_axis(to_ids(arrays[0], "item", from_text))
