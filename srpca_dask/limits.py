"""Sizes past which input is refused before anything is allocated. See docs/limits.md."""

MAX_RANK = 1024
MAX_BAYES_RANK = 128
MAX_LINE_BYTES = 16 * 2**20
MAX_DENSE_CELLS = 2**31
MAX_GAUSSIAN_CELLS = 2**28
MAX_IDS = 2**31 - 1
MAX_ID_LENGTH = 4096
MAX_UNRATED_IDS = 5_000_000
MAX_COLUMNS = 1_000_000
