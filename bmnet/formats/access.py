"""Read and write whole files within limits, and name the file in every error."""

import gzip
import io
import math
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bmnet.errors import BmnetError, InputError

MAX_BYTES = 2**30
MAX_TEXT_BYTES = 2**28
MAX_ENTRIES = 2**27

PathLike = str | os.PathLike[str]
Loaders = dict[str, Callable[[], Any]]
"""A file's arrays by name. Each is unpacked only when its function is called."""


@contextmanager
def naming(path: PathLike) -> Iterator[Path]:
    """Put the file's name in front of every error that is raised about it."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"Expected the path of a file, as a str or a Path, not {path!r:.80}.")
    try:
        yield Path(os.path.expanduser(path))
    except BmnetError as error:
        raise type(error)(f"{os.fspath(path)}: {error}") from error.__cause__
    except OSError as error:
        raise InputError(
            f"{os.fspath(path)}: {error.strerror or error}. Check the path and its permissions."
        ) from error
    except MemoryError as error:
        raise InputError(f"{os.fspath(path)}: There is not enough memory for it.") from error


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Report a parser's failure as damage. On bad bytes, libraries raise errors of any type."""
    try:
        yield
    except (BmnetError, MemoryError):
        raise
    except Exception as error:
        raise damaged(what, f"{type(error).__name__}: {error}") from error


def damaged(what: str, cause: str) -> InputError:
    return InputError(f"{what} is damaged or truncated ({cause:.200}). Copy or save it again.")


def check_bytes(count: int, what: str, limit: int | None = None) -> None:
    limit = MAX_BYTES if limit is None else limit
    if count > limit:
        raise InputError(
            f"{what} takes {count:,} bytes or more, and the limit is {limit >> 20} MiB. "
            "If that is intended, handle the arrays yourself and pass them in memory."
        )


def check_shape(shape: tuple[int, ...], what: str) -> None:
    if math.prod(max(length, 1) for length in shape) > MAX_ENTRIES:
        raise InputError(
            f"{what} has the shape {shape}, and the limit is {MAX_ENTRIES:,} entries. "
            "If that is intended, handle the arrays yourself and pass them in memory."
        )


def listed(names: Iterable[Any]) -> str:
    """Show the first few names, for a message."""
    shown = [f"{name!r:.60}" for name in names]
    return ", ".join(shown[:12] + ["…"] * (len(shown) > 12)) or "nothing"


def read_bytes(path: Path) -> bytes:
    """Return a file's content, unpacked if it is gzipped."""
    if path.is_dir():
        raise InputError("This is a directory. Give the path of a file in it.")
    check_bytes(path.stat().st_size, "The file")
    with path.open("rb") as stream:
        content = _drain(stream, "The file", MAX_BYTES)
    if content.startswith(b"\x1f\x8b"):
        with parsing("The gzip stream"), gzip.GzipFile(fileobj=io.BytesIO(content)) as packed:
            content = _drain(packed, "Unpacked, the gzip stream", MAX_TEXT_BYTES)
    if not content:
        raise InputError("The file is empty. Copy or save it again.")
    return content


def write_bytes(path: Path, content: bytes) -> None:
    """Replace the file in one step, so that a failure leaves the old one whole."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError("This is a directory or a device. Give the path of a file to write.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError("The file is write-protected. Change its permissions, or the path.")
    # Not tempfile, whose files only their owner may read.
    draft = target.with_name(f".bmnet-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _drain(stream: io.BufferedIOBase, what: str, limit: int) -> bytes:
    """Read in pieces, as pipes and gzip streams do not tell their size beforehand."""
    content = io.BytesIO()
    while piece := stream.read(2**20):
        content.write(piece)
        check_bytes(content.tell(), what, limit)
    return content.getvalue()


def check_indices(array: Any) -> None:
    """Raise a ValueError unless a CSR or CSC array is well formed."""
    # check_format skips this test when the last pointer is zero.
    if (array.indptr[1:] < array.indptr[:-1]).any():
        raise ValueError("the index pointers of a sparse array descend")
    array.check_format(full_check=True)
