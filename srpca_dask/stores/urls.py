"""From a URL to its file system, and from that system's failures to advice."""

import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import fsspec

StorageOptions = dict[str, Any] | None

_S3 = ("s3://", "s3a://")
_WEB = ("http://", "https://")
_S3_ACTIONS = {
    "list": "s3:ListBucket",
    "read": "s3:GetObject and s3:ListBucket",
    "write": "s3:PutObject",
    "delete": "s3:DeleteObject",
}
_CLIENTS = ("aiobotocore", "aiohttp", "botocore")


class StorageError(OSError):
    """Storage failed, through no fault of the data. The message names the place and the remedy."""


class DeniedError(StorageError, PermissionError):
    """Remote storage refused a request."""


def is_s3(url: str) -> bool:
    return url.startswith(_S3)


def is_web(url: str) -> bool:
    return url.startswith(_WEB)


def shown(text: str) -> str:
    """Drop the password and the query of each URL in a text that may end up in a log."""
    return re.sub(r"(://[^?]*)\?[^\s'\"]*", r"\1", re.sub(r"(?<=://)[^/@\s]*@", "", text))


def open_url(url: str, storage_options: StorageOptions) -> tuple[fsspec.AbstractFileSystem, str]:
    """Return a URL's file system, with no memory of earlier listings, and the path in it."""
    options = dict(storage_options or {})
    if is_s3(url):  # Not every file system takes this option.
        options["use_listings_cache"] = False
    if is_web(url) and "?" in url and re.fullmatch(r"[!-~]+", url):
        options.setdefault("encoded", True)  # A signature holds for one spelling only.
    try:
        fs, path = fsspec.url_to_fs(url, **options)
    except ImportError as error:
        remedy = "Install srpca-dask[s3]" if is_s3(url) else "Install it"
        raise StorageError(
            f"{shown(url)} needs a package that is not installed ({error}). {remedy}, on the "
            "client and on every worker."
        ) from None
    except ValueError as error:
        raise ValueError(f"Cannot open {shown(url)}: {error}. Check the URL.") from None
    fs.invalidate_cache()
    return fs, path


@contextmanager
def requesting(operation: str, url: str) -> Iterator[None]:
    """Word a failure to "list", "read", "write" or "delete" a URL.

    A file that is not there stays a `FileNotFoundError`, and a local path's errors pass unchanged.
    """
    try:
        yield
    except Exception as error:
        worded = _worded(error, operation, url) if "://" in url else None
        if worded is None:
            raise
        raise worded from None  # The clients' own errors hold tokens, and do not all pickle.


def s3_code(error: BaseException) -> str | None:
    """Give S3's own name for a failure, which s3fs keeps as the cause of an `OSError`."""
    response = getattr(error.__cause__, "response", None)
    return response.get("Error", {}).get("Code") if isinstance(response, dict) else None


def _worded(error: Exception, operation: str, url: str) -> OSError | None:
    if isinstance(error, FileNotFoundError) and is_web(url) and error.__cause__:
        error = error.__cause__  # type: ignore[assignment]  # fsspec calls any failure "not found".
    status = getattr(error, "status", None)
    said = getattr(error, "strerror", None) or str(error) or type(error).__name__
    why = f"HTTP status {status}" if status else shown(said).rstrip(".")
    cannot = f"Cannot {operation} {shown(url)}"
    if status == 404:
        return FileNotFoundError(shown(url))
    if operation == "write" and s3_code(error) == "NoSuchBucket":
        return StorageError(f"{cannot}: there is no such bucket. Check its name, or create it.")
    if isinstance(error, StorageError | FileNotFoundError | NotADirectoryError | IsADirectoryError):
        return None
    if isinstance(error, PermissionError) or status in (401, 403):
        needs = f"allow {_S3_ACTIONS[operation]}" if is_s3(url) else "allow it"
        return DeniedError(
            f"{cannot}: access is denied ({why}). Check that the credentials used on "
            f"{socket.gethostname()} have not expired, and that they {needs}."
        )
    if type(error).__name__ in ("NoCredentialsError", "PartialCredentialsError"):
        return DeniedError(
            f"{cannot}: {socket.gethostname()} has no credentials. Set AWS_ACCESS_KEY_ID and "
            "AWS_SECRET_ACCESS_KEY there, or FSSPEC_S3_ANON=true for a public bucket."
        )
    if isinstance(error, OSError) or type(error).__module__.startswith(_CLIENTS):
        return StorageError(f"{cannot}: {why}. Check the URL and the connection, and try again.")
    return None
