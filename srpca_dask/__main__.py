"""``python -m srpca_dask`` is the ``srpca`` command."""

from srpca_dask.cli import main

if __name__ == "__main__":
    main(prog_name="srpca")
