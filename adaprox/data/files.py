"""Opening files, whatever their compression."""

import atexit
import bz2
import functools
import gzip
import hashlib
import io
import lzma
import os
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from adaprox.core.errors import InputError
from adaprox.core.system.resources import memory

BLOCK_SIZE = 2**20

_DECOMPRESSORS: dict[bytes, Callable] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
STANDARD_INPUT = Path("-")


@functools.cache
def _saved(stream: Any) -> Path:
    """A copy of what can be read only once: a file is opened several times."""
    folder = Path(tempfile.mkdtemp(prefix="adaprox-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with (folder / "input").open("wb") as copy, ExitStack() as stack:
        source = (
            stack.enter_context(stream.open("rb")) if isinstance(stream, Path) else stream.buffer
        )
        shutil.copyfileobj(source, copy)
    return folder / "input"


@contextmanager
def open_raw(path: Path) -> Iterator[io.BufferedReader]:
    """The bytes of a file, of a pipe, or of standard input for `-`."""
    if path == STANDARD_INPUT or path.is_fifo():
        path = _saved(sys.stdin if path == STANDARD_INPUT else path)
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: not a regular file")
    with path.open("rb") as file:
        yield file


@contextmanager
def open_binary(path: Path) -> Iterator[BinaryIO]:
    """The file's bytes, decompressed if need be. A failure to read becomes an InputError."""
    try:
        with open_raw(path) as file:
            start = file.peek(10)
            openers = (opener for magic, opener in _DECOMPRESSORS.items() if re.match(magic, start))
            opener = next(openers, None)
            with opener(file) if opener else file as content:
                yield content
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or f"damaged or cut off ({error})"
        raise InputError(f"{path}: {cause}") from None


def first_bytes(path: Path, count: int) -> bytes:
    with open_binary(path) as file:
        return file.read(count)


def in_groups(pieces: Iterator[Any], size: float) -> Iterator[list[Any]]:
    """Runs of pieces whose `size` adds up to about this much."""
    group, held = [], 0
    for piece in pieces:
        group.append(piece)
        if (held := held + piece.size) >= size:
            yield group
            group, held = [], 0
    if group:
        yield group


def file_digest(path: Path) -> bytes:
    with open_raw(path) as file:
        return hashlib.file_digest(file, "sha256").digest()


def require_room(file: object) -> None:
    """Refuse now what could not be held. A compressed file's size is estimated from its start."""
    if not isinstance(file, Path):
        return
    unpacked = packed = 0
    with open_binary(file) as content:
        while packed < BLOCK_SIZE and unpacked <= memory() and (block := content.read(BLOCK_SIZE)):
            unpacked, packed = unpacked + len(block), os.lseek(content.fileno(), 0, os.SEEK_CUR)
        size = os.fstat(content.fileno()).st_size * unpacked / max(packed, 1)
    if size > memory():
        raise InputError(
            f"{file}: it holds about {size / 2**30:,.1f} GiB, and the memory is "
            f"{memory() / 2**30:,.1f} GiB; train on it with stream=true, or split it"
        )


def empty_file(path: object) -> InputError:
    return InputError(f"{path}: the file is empty: it has no data rows")


def skipped_note(source: str, lines: np.ndarray, unit: str = "line") -> tuple[str, ...]:
    if not len(lines):
        return ()
    more = f", and {len(lines) - 1:,} more" * (len(lines) > 1)
    return (f"{Path(source).name}: skipped the empty {unit} {lines[0]}{more}",)


def idx_labels_path(images: Path) -> Path | None:
    """The file of labels that goes, by MNIST's naming, with a file of images."""
    name = re.sub(r"images([-.])idx\d", r"labels\1idx1", images.name)
    return images.with_name(name) if name != images.name else None
