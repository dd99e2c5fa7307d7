"""Turns Arrow columns into IDs, ratings and times."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from srpca_dask.limits import MAX_ID_LENGTH
from srpca_dask.ratings.ids import as_ids
from srpca_dask.readers.quoting import quoted

BLANKS = frozenset({"", "na", "n/a", "nan", "null", "none", "\\n", "<na>"})
_PLAIN_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_GROUPED = r"^[-+]?[1-9]\d{{0,2}}([{0}' ]\d{{3}})+([{1}]\d*)?$"
_DECIMAL_COMMA = r"^[-+]?\d*,\d+([eE][-+]?\d+)?$"
_EITHER_WAY = r"^[-+]?[1-9]\d{0,2},\d{3}$"


class BadRow(Exception):
    """A fault in a row of a piece. The piece knows the file and the line, and adds them."""

    def __init__(self, row: int | np.integer, why: str) -> None:
        super().__init__(row, why)
        self.row, self.why = int(row), why


def flat(column: pa.ChunkedArray) -> pa.Array:
    """Return a column as one array of a plain type."""
    if pa.types.is_dictionary(column.type):  # By chunk, since joining would merge dictionaries.
        chunks = [_decoded(chunk) for chunk in column.chunks]
        column = pa.chunked_array(chunks, column.type.value_type)
    array = column.combine_chunks()
    textual = array.type in (pa.large_string(), pa.string_view(), pa.null())
    return array.cast(pa.string()) if textual else array


def _decoded(coded: pa.DictionaryArray) -> pa.Array:
    if not is_overlong(coded.dictionary).any():
        return coded.dictionary_decode()
    # Arrow sets room aside by the mean length in the dictionary, of values that no row has too.
    used = coded.indices.dictionary_encode()
    return coded.dictionary.take(used.dictionary).take(used.indices)


def is_blank(array: pa.Array) -> np.ndarray:
    if array.type != pa.string():
        return _mask(pc.is_null(array, nan_is_null=True))
    return _mask(pc.equal(pc.utf8_trim_whitespace(array), "").fill_null(True))


def is_overlong(array: pa.Array) -> np.ndarray:
    """Tell which values are text or bytes too long to be an ID."""
    if array.type not in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        return np.zeros(len(array), bool)
    return _mask(pc.greater(pc.binary_length(array), MAX_ID_LENGTH).fill_null(False))


def to_ids(array: pa.Array, role: str, from_text: bool, decoration: str | None = None) -> pd.Index:
    """Convert IDs. Text from a text file is trimmed, and becomes integers if that loses nothing."""
    if from_text and (integers := _plain_integers(array)) is not None:
        return pd.Index(integers, copy=False)
    too_long = f"is longer than the limit of {MAX_ID_LENGTH:,} bytes. Check the column, or hash it."
    _refuse(array, is_overlong(array), f"{role} ID", too_long)
    if (blank := is_blank(array)).any():
        raise BadRow(blank.argmax(), f"the {role} ID is blank. Fill it in, or remove the row.")
    if from_text:
        array = pc.utf8_trim(pc.utf8_trim_whitespace(array), "\0\ufeff")
    if decoration:
        array = pc.replace_substring_regex(array, decoration, r"\1")
    if pa.types.is_decimal(array.type):
        array = array.cast(pa.string())
    if pa.types.is_nested(array.type):
        raise BadRow(0, f"the {role} IDs are of type {array.type}. Name another with {role}=.")
    try:
        return as_ids(array.to_pandas(), role)
    except UnicodeDecodeError:  # binary IDs, such as UUIDs
        return as_ids([value.hex() for value in array.to_pylist()], role)


def _plain_integers(array: pa.Array) -> np.ndarray | None:
    """Parse integers, unless one has a sign or a leading zero that parsing would lose."""
    try:
        integers = array.cast(pa.int64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    if len(array):
        _, offsets, data = array.buffers()
        starts = np.frombuffer(offsets, np.int32, len(array) + 1, 4 * array.offset)
        odd = np.flatnonzero(np.frombuffer(data, np.uint8)[starts[:-1]] <= ord("0"))
        if (starts[odd + 1] - starts[odd] > 1).any():
            return None
    return integers


def id_decoration(sample: pa.Array, from_text: bool) -> str | None:
    """Return a pattern that undoes it if integer IDs were all formatted like 12.0 or 1,200."""
    sample = sample.filter(~is_blank(sample))
    if not from_text or not len(sample):
        return None
    group = "[,\u00a0\u202f]"
    grouped = _matches(sample, rf"^[1-9]\d{{0,2}}({group}\d{{3}})+$")
    if grouped.any() and (grouped | _matches(sample, r"^\d{1,3}$")).all():
        return rf"{group}(\d{{3}})"
    pointed = r"^(-?\d+)[.,]0+$"
    return pointed if _matches(sample, pointed).all() else None


def guess_decimal(array: pa.Array) -> str | None:
    """Return the decimal mark that a sample of numbers proves, if it proves one."""
    if array.type != pa.string():
        return None
    if (_matches(array, r",\d+$") & ~_matches(array, _GROUPED.format(",", "."))).any():
        return ","
    return "." if _matches(array, r"\.\d").any() else None


def to_ratings(array: pa.Array, decimal: str | None, markers: Sequence[str]) -> np.ndarray:
    """Return float32, with NaN where a rating is blank or marked as missing."""
    if array.type == pa.string():
        numbers = _parse_numbers(array, decimal, markers, "rating")
    elif pa.types.is_temporal(array.type) or pa.types.is_nested(array.type):
        raise BadRow(0, f"the ratings are of type {array.type}. Name another column with rating=.")
    else:
        numbers = array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    with np.errstate(over="ignore"):
        ratings = numbers.astype(np.float32)
        for marker in markers:
            if re.match(_PLAIN_NUMBER + "|-?inf$", marker):
                ratings[ratings == np.float32(marker)] = np.nan
    _refuse(array, np.isinf(ratings), "rating", "is infinite, or too large. Correct it.")
    return ratings


def to_seconds(array: pa.Array) -> np.ndarray:
    """Return numbers as they are and dates as seconds since 1970, with NaN for blanks."""
    if array.type == pa.string():
        try:
            return _parse_numbers(array, ".", (), "timestamp")
        except BadRow:
            return _parse_dates(array)
    if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("us"), safe=False).cast(pa.int64())
        return array.to_numpy(zero_copy_only=False) / 1e6
    try:
        return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise BadRow(0, f"the times are of type {array.type}. Pass timestamp=False.") from None


def _parse_numbers(
    array: pa.Array, decimal: str | None, markers: Sequence[str], what: str
) -> np.ndarray:
    if decimal != ",":
        try:
            return array.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            pass
    # Ratings have few spellings, so each is tidied once.
    coded = array.fill_null("").dictionary_encode()
    codes = coded.indices.to_numpy()
    text = pc.utf8_lower(pc.utf8_trim_whitespace(coded.dictionary))
    blank = _mask(pc.is_in(text, pa.array([*BLANKS, *map(str.lower, markers)])))
    text = pc.replace_substring_regex(text, "[\u00a0\u202f]", " ")
    text = pc.replace_substring(text, "\u2212", "-")
    if decimal is None:
        unclear = _matches(text, _EITHER_WAY) & ~blank
        _refuse(array, unclear[codes], what, "can be read two ways. Pass decimal=',' or '.'.")
    thousands, mark = (".", ",") if decimal == "," else (",", ".")
    grouped = _matches(text, _GROUPED.format(thousands, mark))
    text = pc.if_else(grouped, pc.replace_substring_regex(text, f"[{thousands}' ]", ""), text)
    wrong_mark = _matches(text, r"\.") & (decimal == ",")
    if decimal != ".":
        text = pc.if_else(
            _matches(text, _DECIMAL_COMMA), pc.replace_substring(text, ",", "."), text
        )
    good = _matches(text, _PLAIN_NUMBER) & ~wrong_mark & ~blank
    advice = "Correct it, or pass it as missing= to skip such rows."
    marked = f" with the decimal mark {decimal!r}" if decimal else ""
    _refuse(array, ~(good | blank)[codes], what, f"is not a number{marked}. {advice}")
    return pc.if_else(good, text, "nan").cast(pa.float64()).to_numpy()[codes]


def _parse_dates(array: pa.Array) -> np.ndarray:
    text = pc.utf8_trim_whitespace(array.fill_null(""))
    blank = _mask(pc.is_in(pc.utf8_lower(text), pa.array(BLANKS)))
    dated = _matches(text, r"^\d{4}[-/]\d")
    try:
        seconds = _parse_numbers(pc.if_else(dated, "", text), ".", (), "timestamp").copy()
    except BadRow as bad:
        wrong = np.arange(len(array)) == bad.row
    else:
        dates = pc.replace_substring_regex(text.filter(dated), " UTC$", "Z").to_pandas()
        dates = pd.to_datetime(dates, utc=True, format="ISO8601", errors="coerce")
        seconds[dated] = (dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
        wrong = np.isnan(seconds) & ~blank
    why = "is neither a number nor an ISO date. Correct it, or pass timestamp=False."
    _refuse(array, wrong, "timestamp", why)
    return seconds


def _refuse(array: pa.Array, bad: np.ndarray, what: str, why: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        raise BadRow(row, f"the {what} {quoted(array[row].as_py())} {why}")


def _matches(array: pa.Array, pattern: str) -> np.ndarray:
    return _mask(pc.match_substring_regex(array, pattern).fill_null(False))


def _mask(array: pa.Array) -> np.ndarray:
    return array.to_numpy(zero_copy_only=False)
